"""Following a message's advice, as a user would."""

import re
import tomllib

_VALUE = r'"(?:[^"\\]|\\.)*"|\[(?:"(?:[^"\\]|\\.)*"|[^]"])*\]|true|false'
_SETTING = rf"([\w.\[\]*]+) = ({_VALUE})"


def choices(message):
    """Each way that a message offers, as dotted keys for --set and their values."""
    ways = (way[0] for way in re.finditer(rf"{_SETTING}(?: and {_SETTING})*", str(message)))
    return [
        {
            re.sub(r"\[(.*?)\]", r".\1", key): tomllib.loads(f"v = {value}")["v"]
            for key, value in re.findall(_SETTING, way)
        }
        for way in ways
    ]


def keys_of(message, number=0):
    """One of those ways, by the keys' own names."""
    return {key.rpartition(".")[2]: value for key, value in choices(message)[number].items()}
