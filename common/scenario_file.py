"""From a TOML file or a bundled name to a plain table, and back. Nothing here runs a user's code."""

import copy
import re
import tomllib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import tomli_w

from common.errors import InputError, suggest
from common.files import decode, read_bytes
from common.limits import MAX_SCENARIO_BYTES
from common.scenario import SOURCES, Scenario

Table = dict[str, Any]
BUNDLED = Path(__file__).parent / "scenarios"


def read(source: str | Path, folder: Path = Path(), seen: tuple[Path, ...] = ()) -> Table:
    """The scenario's table, with `extends` resolved and its paths made absolute."""
    names = sorted(path.stem for path in BUNDLED.glob("*.toml"))
    path = BUNDLED / f"{source}.toml" if source in names else folder / source
    if not path.suffix and not path.is_file():
        raise InputError(f"{source}: neither a scenario file nor a bundled one; {suggest(source, names)}")
    text = decode(read_bytes(path, MAX_SCENARIO_BYTES), path)
    if path.resolve() in seen:
        raise InputError(f"{path}: extends: the scenario extends itself; break the loop")
    # TOML would read the \n and \t of "data\new.csv" as control characters, and refuse "C:\Users".
    text = re.sub(r'(?m)^(\s*(?:file|network|trace|extends)\s*=\s*)"([^"\'\n]*\\[^"\'\n]*)"', _as_path, text)
    try:
        table = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path}: not valid TOML: {error}; text and times need straight quotes") from None
    return resolve(table, path.parent, (*seen, path.resolve()))


def _as_path(match: re.Match[str]) -> str:
    return match[1] + "'" + re.sub(r"\\+", "/", match[2]) + "'"


def resolve(table: Mapping[str, Any], folder: Path, seen: tuple[Path, ...] = ()) -> Table:
    own = copy.deepcopy(dict(table))
    map_paths(own, lambda path: _absolute(folder, path))
    if not isinstance(own.get("extends"), str):
        return own
    return _merge(read(own.pop("extends"), folder, seen), own)


def _absolute(folder: Path, path: str) -> str:
    return str((folder / Path(path.replace("\\", "/").replace("\0", "")).expanduser()).absolute())


def _merge(base: Table, changes: Table) -> Table:
    """Tables merge key by key and lists are replaced. A profile that names a source starts afresh."""
    if any(key in changes for key in SOURCES):
        return changes
    merged = dict(base)
    for key, value in changes.items():
        both = isinstance(value, dict) and isinstance(base.get(key), dict)
        merged[key] = _merge(base[key], value) if both else value
    return merged


def map_paths(table: Table, change: Callable[[str], str]) -> None:
    """Replace, in place, every file path that the scenario holds."""
    for holder in _tables(table):
        for key, value in holder.items():
            if not isinstance(value, str):
                continue
            if key in ("file", "trace") or (key == "network" and re.search(r"\.[A-Za-z]+$", value)):
                holder[key] = change(value)
            elif key == "controller" and ".py:" in value:
                file, _, name = value.rpartition(":")
                holder[key] = f"{change(file)}:{name}"


def _tables(value: Any) -> Iterator[Table]:
    if isinstance(value, dict):
        yield value
        value = [item for key, item in value.items() if key != "columns"]
    if isinstance(value, list):
        for item in value:
            yield from _tables(item)


def parse_value(text: str) -> Any:
    """A value from the command line: TOML where it is TOML, otherwise the text itself."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return {"true": True, "false": False}.get(text.lower(), text)


def assign(table: Table, key: str, value: Any) -> None:
    """Set a dotted key. In a list, a part is a name, a position from 0, or * for all."""
    parts = key.split(".")
    wrapped = {parts[-1]: copy.deepcopy(value)}
    map_paths(wrapped, lambda path: _absolute(Path(), path))
    holders: list[Any] = [table]
    for part in parts[:-1]:
        holders = [inner for holder in holders for inner in _enter(holder, part, key)]
    for holder in holders:
        if not isinstance(holder, dict):
            raise InputError(f"{key}: {parts[-2]} is not a table; in a list, write der.NAME.KEY or der.*.KEY")
        if parts[-1] in SOURCES and parts[-1] not in holder:
            for source in SOURCES:
                holder.pop(source, None)
        holder.update(copy.deepcopy(wrapped))


def _enter(holder: Any, part: str, key: str) -> list[Any]:
    if isinstance(holder, dict):
        return [holder.setdefault(part, {})]
    if not isinstance(holder, list):
        raise InputError(f"{key}: {part} is inside a plain value; shorten the key")
    names = [item.get("name", at) if isinstance(item, dict) else at for at, item in enumerate(holder)]
    chosen = [item for name, item in zip(names, holder, strict=True) if part in ("*", name)]
    if not chosen and part.isdecimal():
        chosen = holder[int(part) : int(part) + 1]
    if not chosen:
        raise InputError(f"{key}: there is no {part!r}; {suggest(part, names)}")
    return chosen


def bundle(scenario: Scenario) -> dict[str, bytes]:
    """The resolved scenario and a copy of each file it names, by relative path: all that a run needs."""
    table = scenario.model_dump(exclude_none=True)
    files: dict[str, bytes] = {}
    names: dict[str, str] = {}

    def include(path: str) -> str:
        if path not in names:
            name = f"inputs/{Path(path).name}"
            names[path] = f"inputs/{len(names)}/{Path(path).name}" if name in files else name
            files[names[path]] = read_bytes(Path(path))
        return names[path]

    map_paths(table, include)
    return files | {"scenario.toml": tomli_w.dumps(table).encode()}


def unbundle(files: Mapping[str, bytes], folder: Path) -> Path:
    """Write a bundle into `folder`; returns the scenario file."""
    for name, data in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(data)
    return folder / "scenario.toml"
