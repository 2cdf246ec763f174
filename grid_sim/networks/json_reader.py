"""pandapower JSON, in the current layout and the older ones."""

import json
from pathlib import Path
from typing import Any

import pandapower as pp

from common.errors import InputError
from common.files import decode
from grid_sim.networks import guard
from grid_sim.networks.checks import check_flags, check_size
from grid_sim.networks.notes import control_notes

_RESAVE = "save the network again with pandapower.to_json"
_ONLY_FOR_DRAWING = ("geopandas.geodataframe", "networkx")


def read_json(data: bytes, path: Path) -> tuple[pp.pandapowerNet, list[str]]:
    document = _parse(decode(data, path), path)
    signed = isinstance(document, dict) and (document.get("_module"), document.get("_class")) == guard.NET
    fields = document["_object"] if signed else document
    if not isinstance(fields, dict) or not isinstance(fields.get("bus"), dict):
        raise InputError(f"{path}: not a pandapower network, as it has no table `bus`; {_RESAVE}")

    notes, members = [], []
    for key, value in fields.items():
        if key in guard.CONTROL_TABLES:
            notes += control_notes(key, [found.name for found in guard.foreign_objects(value)])
        elif isinstance(value, guard.Foreign) and value.module in _ONLY_FOR_DRAWING:
            notes.append(f"ignored {key}, a {value.name}")
        elif not key.startswith("_"):
            _check_table(key, value, path)
            try:
                members.append(f"{json.dumps(key)}: {guard.render(value)}")
            except guard.Refused as error:
                raise InputError(f"{path}: {key} {error}; remove it and {_RESAVE}") from None
    text = "{" + ", ".join(members) + "}"
    if signed:
        text = f'{{"_module": "{guard.NET[0]}", "_class": "{guard.NET[1]}", "_object": {text}}}'
    net = pp.from_json_string(text)
    return net, notes + upgrade(net)


def upgrade(net: pp.pandapowerNet) -> list[str]:
    """Bring `net` to the installed pandapower's format."""
    version, before = net.version, net.get("format_version")
    pp.convert_format(net, drop_invalid_geodata=True)
    changed = (version, before) != (net.version, net.format_version)
    return [f"converted from the format of pandapower {version}"] if changed else []


def _parse(text: str, path: Path) -> Any:
    try:
        document = guard.parse(text)
        # json.dump(pandapower.to_json(net), file) encodes twice
        return guard.parse(document) if isinstance(document, str) else document
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: not valid JSON ({error.msg}); {_RESAVE}") from None
    except guard.Refused as error:
        raise InputError(f"{path}: {error}; {_RESAVE}") from None
    except RecursionError:
        raise InputError(f"{path}: nested too deeply to be a network; {_RESAVE}") from None


def _check_table(key: str, value: Any, path: Path) -> None:
    """What pandas would hide: it pads a short row, and casts the text "false" to True."""
    nested = value.get("_object") if isinstance(value, dict) else None
    if not isinstance(nested, guard.Nested) or not {"columns", "index", "data"} <= nested.content.keys():
        return
    columns, index, rows = (nested.content[part] for part in ("columns", "index", "data"))
    if key == "bus":
        check_size(len(index), str(path))
    for label, row in zip(index, rows, strict=False):
        if len(row) != len(columns):
            raise InputError(
                f"{path}: {key} {label} has {len(row)} values for {len(columns)} columns; {_RESAVE}"
            )
    check_flags(key, columns, index, rows, str(path))
