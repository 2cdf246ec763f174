"""The allow-list between a file's JSON and pandapower's decoder.

That decoder imports whatever module a `_module` key names, parses JSON inside strings, and hands
a table's text and options to pandas, which would also open a path. So we parse every level
ourselves, and give pandapower new text that holds only what is listed here.
"""

import json
import re
from dataclasses import dataclass
from typing import Any

CONTROL_TABLES = ("controller", "output_writer", "protection")
CURVES = {
    ("pandapower.control.util.characteristic", name)
    for name in ("Characteristic", "SplineCharacteristic", "LogSplineCharacteristic")
}
NET = ("pandapower.auxiliary", "pandapowerNet")

_TABLES = {
    ("pandas", "DataFrame"),
    ("pandas", "Series"),
    ("pandas.core.frame", "DataFrame"),
    ("pandas.core.series", "Series"),
}
_TABLE_OPTIONS = {
    *("orient", "dtype", "typ", "is_multiindex", "is_multicolumn"),
    *("index_name", "index_names", "column_name", "column_names"),
}
_NUMBER = r"u?int(8|16|32|64|c)?|float(16|32|64)?|bool_?"
_VALUE = re.compile(rf"numpy\.({_NUMBER}|u?longlong|array)|builtins\.(tuple|set|frozenset)")
_DTYPE = re.compile(
    rf"{_NUMBER}|complex(64|128)|boolean|object|category|str|string(\[\w+\])?"
    r"|(datetime|timedelta)64\[\w\w?(, [\w/+:-]+)?\]",
    re.IGNORECASE,
)


class Refused(ValueError):
    """Something outside the allow-list."""


@dataclass
class Foreign:
    """An object that is never built; only its name is kept."""

    module: str
    name: str


@dataclass
class Nested:
    """Parsed JSON that pandapower expects as a string."""

    content: Any


def parse(text: str) -> Any:
    """Plain data, in which unlisted objects are `Foreign` and JSON inside strings is `Nested`."""
    return json.loads(text, object_hook=_screen)


def render(value: Any) -> str:
    """What `parse` gave, as text that is safe for pandapower. Raises `Refused` on a `Foreign`."""
    return json.dumps(value, default=_render_special)


def is_dtype(name: object) -> bool:
    return isinstance(name, str) and bool(_DTYPE.fullmatch(name))


def foreign_objects(value: Any) -> list[Foreign]:
    """The outermost unlisted objects in what `parse` gave."""
    if isinstance(value, Foreign):
        return [value]
    if isinstance(value, Nested):
        return foreign_objects(value.content)
    if isinstance(value, dict | list):
        parts = value.values() if isinstance(value, dict) else value
        return [found for part in parts for found in foreign_objects(part)]
    return []


def _render_special(value: Foreign | Nested) -> str:
    if isinstance(value, Nested):
        return render(value.content)
    raise Refused(
        f"asks for the Python object {f'{value.module}.{value.name}'[:100]!r}, which is not allowed"
    )


def _screen(item: dict[str, Any]) -> Any:
    if "_module" not in item or "_class" not in item:
        return item
    kind = module, name = str(item["_module"]), str(item["_class"])
    options = {key: value for key, value in item.items() if key not in ("_module", "_class", "_object")}
    content = item.get("_object", options if kind == NET else None)
    signed = {"_module": module, "_class": name}
    if kind == NET:
        return signed | {"_object": _inner(content, name)}
    if "_object" not in item:
        return Foreign(module, name)
    if kind in _TABLES:
        _check_options(options)
        return signed | options | {"_object": Nested(_inner(content, name))}
    if kind in CURVES:
        return signed | {"_object": Nested(_inner(content, name))}
    if _VALUE.fullmatch(f"{module}.{name}") and "." not in name:
        return signed | {"_object": content}
    if module == "shapely" or (module == "pandas" and name.endswith("Index")):
        return content
    return Foreign(module, name)


def _inner(content: Any, name: str) -> dict[str, Any]:
    if isinstance(content, str):
        try:
            content = parse(content)
        except json.JSONDecodeError as error:
            near = content[max(0, error.pos - 20) : error.pos + 20]
            raise Refused(f"a {name} holds text that is not JSON, near {near!r}") from None
    if not isinstance(content, dict):
        raise Refused(f"a {name} does not hold its data")
    return content


def _check_options(options: dict[str, Any]) -> None:
    if unknown := sorted(options.keys() - _TABLE_OPTIONS):
        raise Refused(f"a table has the option {unknown[0]!r}, which is not allowed")
    if options.get("orient", "split") not in ("split", "columns", "index"):
        raise Refused(f"a table has the layout {options['orient']!r}, which is not allowed")
    dtypes = options.get("dtype", {})
    for dtype in dtypes.values() if isinstance(dtypes, dict) else [dtypes]:
        if not is_dtype(dtype):
            raise Refused(f"a table has the column type {dtype!r}, which is not allowed")
