"""Time zones: which one stamps are written in, and its offsets from UTC."""

import datetime as dt
import re
from collections.abc import Callable
from zoneinfo import ZoneInfo

import numpy as np

from grid_sim.tables.cells import words
from grid_sim.tables.source import Source
from gridseek_common.kernels import Array

_NAMED = {
    r"CET/CEST|MEZ/MESZ": "Europe/Berlin",
    r"EET/EEST": "Europe/Helsinki",
    r"WET/WEST|GMT/BST": "Europe/London",
    r"EST/EDT": "America/New_York",
    r"CST/CDT": "America/Chicago",
    r"MST/MDT": "America/Denver",
    r"PST/PDT": "America/Los_Angeles",
}


def written_in(source: Source, header: str) -> str | None:
    """The zone of the stamps under this header that have no offset of their own."""
    shifted = re.search(r"(?:utc|gmt) ?[-+/\u2212]", header, re.I)
    universal = "UTC" if {"utc", "gmt"} & set(words(header)) and not shifted else None
    named = next((zone for sign, zone in _NAMED.items() if re.search(sign, header.upper())), None)
    return source.spec.file_zone or universal or source.spec.time_zone or named


def offsets_of(wall_s: Array, zone: str) -> tuple[Array, Array]:
    """Seconds east of UTC at these local times, by the clock before a change and by that after it.

    The first is larger in the hour that autumn repeats, and smaller in the hour that spring skips.
    """
    place = ZoneInfo(zone)
    return (
        _offsets(wall_s, lambda time: time.replace(tzinfo=place)),
        _offsets(wall_s, lambda time: time.replace(tzinfo=place, fold=1)),
    )


def offsets_at(utc_s: Array, zone: str) -> Array:
    place = ZoneInfo(zone)
    return _offsets(utc_s, lambda time: time.replace(tzinfo=dt.UTC).astimezone(place))


def _offsets(time_s: Array, placed: Callable[[dt.datetime], dt.datetime]) -> Array:
    """Zones change on a quarter of an hour."""
    quarters, index = np.unique(np.nan_to_num(time_s) // 900, return_inverse=True)
    times = (dt.datetime(1970, 1, 1) + dt.timedelta(minutes=15 * quarter) for quarter in quarters.tolist())
    return np.array([(placed(time).utcoffset() or dt.timedelta()).total_seconds() for time in times])[index]
