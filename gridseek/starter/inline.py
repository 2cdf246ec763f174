"""TOML values on one line."""

import re
from typing import Any

import tomli_w

from gridseek_common.units import clock


def inline(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_key(key)} = {inline(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(inline, value)) + "]"
    return tomli_w.dumps({"v": value}).removeprefix("v = ").removesuffix("\n")


def _key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z_]\w*", key, re.ASCII) else inline(key)


def start_text(table: dict[str, Any]) -> str:
    """A scenario's start as people write it, with its date if it has one."""
    time = clock(table["start"]).removesuffix(":00")
    return f"{table['date']} {time}" if "date" in table else time
