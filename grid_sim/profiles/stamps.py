"""Dates, times of day and spans, written as text, as seconds from midnight of the first day."""

import datetime as dt
import re
from contextlib import suppress
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from grid_sim.profiles.cells import SPAN
from grid_sim.profiles.source import quote
from grid_sim.profiles.table import Table

DAY_S = 86_400.0
Floats = NDArray[np.float64]

_CLOCK = re.compile(r"(\d{1,6}):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))? ?(?:([ap])\.?m\.?)?")
_STAMP = (
    r"^(?P<date>\d{8}|.*?)(?:(?:^|[\st_,:]+)(?P<clock>\d+:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]\.?m\.?)?)"
    r" ?(?P<zone>(?:utc|gmt)?[-+]\d\d?(?::?\d\d)?|[a-z]{1,5})?(?: - .*)?)?$"
)
_NAMED_MONTH = ("%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y")
_ORDERS = {True: ("%d %m %Y", "%d %m %y"), False: ("%m %d %Y", "%m %d %y")}


def parse_stamps(table: Table, cells: pa.Array, header: str, added_s: Floats | float = 0.0) -> Floats:
    """`added_s` is the time of day where other columns hold it as numbers."""
    if SPAN.fullmatch(cells[len(cells) // 2].as_py()):
        spans = pd.to_timedelta(cells.to_pandas(), errors="coerce").dt.total_seconds().to_numpy()
        return _checked(spans, table, cells) + added_s
    parts = pc.extract_regex(pc.utf8_lower(pc.replace_substring_regex(cells, "[\n\xa0\u202f]", " ")), _STAMP)
    dates, clocks, zones = (parts.field(name).dictionary_encode() for name in ("date", "clock", "zone"))
    clock_s = _each(clocks, [_clock_s(text) for text in clocks.dictionary.to_pylist()])
    clock_s = _checked(np.where(np.asarray(pc.equal(cells, "")), np.nan, clock_s), table, cells) + added_s
    texts = dates.dictionary.to_pylist()
    if texts == [""]:
        if any(zone[:1] in ("+", "-") for zone in zones.dictionary.to_pylist()[1:]):
            raise table.source.error(
                "the times have changing offsets but no date; add the date, or drop them"
            )
        return unwrap(clock_s)
    timed = np.asarray(pc.equal(parts.field("date"), ""))
    if timed.mean() > 0.5 and not any("day" in text for text in texts):
        _checked(np.where(timed, 0.0, np.nan), table, cells)
    if any("day" in text and text[0].isdigit() for text in texts):
        days = [re.fullmatch(r"(\d{1,6}) days?|", text) for text in texts]
        counts = _each(dates, [float(day[1] or 0) if day else np.nan for day in days])
        return _checked(counts, table, cells) * DAY_S + clock_s

    readings = [
        _each(dates, [_day(text, day_first) for text in texts]) for day_first in _orders(table, header, texts)
    ]
    valid = [days for days in readings if not np.isnan(days).any()]
    if not valid:
        _checked(min(readings, key=lambda days: np.isnan(days).sum()), table, cells)
    offset_s = _offsets(table, cells, zones)
    times = [from_first_midnight(table, days * DAY_S + clock_s, offset_s) for days in valid]
    if (differs := times[0] != times[-1]).any():
        index = int(differs.argmax())
        raise table.source.error(
            f"day and month are ambiguous in {quote(cells[index].as_py())}; "
            f"set {table.source.key('day_first')} = true or false",
            table.row(index),
        )
    return times[0]


def unwrap(clock_s: Floats) -> Floats:
    """Times of day that run on past midnight, in a file that may start with its newest row."""
    change = np.diff(clock_s, prepend=clock_s[0])
    if (change < 0).sum() > (change > 0).sum():
        return unwrap(clock_s[::-1])[::-1]
    return clock_s + DAY_S * np.cumsum(change <= -DAY_S / 2)


def from_first_midnight(table: Table, wall_s: Floats, offset_s: Floats | None) -> Floats:
    """The earliest row keeps its local time of day, and the others follow by the time that really passed."""
    name = table.source.spec.time_zone
    utc_s = wall_s if offset_s is None else wall_s - offset_s
    if name and offset_s is None:
        utc_s = _localize(table, wall_s, name)
    first = utc_s.argmin()
    local_s = wall_s[first]
    if name and offset_s is not None:
        offset = dt.datetime.fromtimestamp(max(utc_s[first], 0), ZoneInfo(name)).utcoffset()
        local_s = utc_s[first] + (offset.total_seconds() if offset else 0)
    return np.round(utc_s - utc_s[first] + local_s % DAY_S, 5)


def _localize(table: Table, wall_s: Floats, name: str) -> Floats:
    """In the hour that autumn repeats, rows are summer time until the clock steps back."""
    order = slice(None, None, -1 if wall_s[0] > wall_s[-1] else 1)
    wall = wall_s[order]
    minutes, index = np.unique(wall // 900, return_inverse=True)  # zones change on a quarter of an hour
    zone = ZoneInfo(name)
    moments = [dt.datetime(1970, 1, 1, tzinfo=zone) + dt.timedelta(minutes=15 * m) for m in minutes.tolist()]
    before, after = (
        np.array([(m.replace(fold=fold).utcoffset() or dt.timedelta()).total_seconds() for m in moments])[
            index
        ]
        for fold in (0, 1)
    )
    if (skipped := before < after).any():
        raise table.source.error(
            f"this time does not exist in {name}, whose clocks go forward then; "
            f"if the stamps ignore daylight saving, remove {table.source.key('time_zone')}",
            int(table.rows[order][skipped.argmax()]),
        )
    utc = wall - before
    for row in np.flatnonzero(before > after):
        if row and utc[row] <= utc[row - 1]:
            utc[row] = wall[row] - after[row]
    return utc[order]


def _offsets(table: Table, cells: pa.Array, zones: pa.DictionaryArray) -> Floats | None:
    """Seconds east of UTC, or None for local stamps. An abbreviation such as CST fixes no offset."""
    offsets = []
    for zone in zones.dictionary.to_pylist():
        if found := re.fullmatch(r"(?:utc|gmt)?([-+])(\d\d?):?(\d\d)?", zone):
            offsets.append(float(found[1] + "1") * (int(found[2]) * 3600 + int(found[3] or 0) * 60))
        else:
            offsets.append(0.0 if zone in ("z", "utc", "gmt") else np.nan)
    offset_s = _each(zones, offsets)
    if np.isnan(offset_s).all():
        return None
    odd = np.isnan(offset_s) != np.isnan(offset_s[0])
    if odd.any() or len(set(offsets)) > 3:
        index = int(odd.argmax() if odd.any() else (offset_s != offset_s[0]).argmax())
        raise table.source.error(
            f"{quote(cells[index].as_py())} is not in the zone of the first row; "
            "give every row one time and its UTC offset, or none an offset",
            table.row(index),
        )
    return offset_s


def _orders(table: Table, header: str, dates: list[str]) -> list[bool]:
    """Whether the day comes first; both answers where nothing says."""
    if table.source.spec.day_first is not None:
        return [table.source.spec.day_first]
    if stated := re.search(r"(dd\W?mm)|mm\W?dd", header.lower()):
        return [bool(stated[1])]
    return [True] if re.fullmatch(r"\d\d?\. ?\d\d?\. ?\d*", dates[0]) else [True, False]


def _day(text: str, day_first: bool) -> float:
    """Days since 1970, or NaN."""
    words = re.findall(r"\d+|[a-z]+", re.sub(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*", "", text[:60]))
    if len(words) == 1 and len(words[0]) == 8:
        words = [words[0][:4], words[0][4:6], words[0][6:]]
    if len(words) == 2:
        words.append("2001")  # a typical year's stamps leave it out
    forms = ("%Y %m %d",) if words and len(words[0]) == 4 and words[0].isdigit() else _ORDERS[day_first]
    for form in (*forms, *_NAMED_MONTH):
        with suppress(ValueError):
            date = dt.datetime.strptime(" ".join(words), form)
            return (date - dt.datetime(1970, 1, 1)).days if 1900 <= date.year < 2200 else np.nan
    return np.nan


def _clock_s(text: str) -> float:
    found = _CLOCK.fullmatch(text)
    if not found:
        return np.nan if text else 0.0
    hours, minutes, seconds, half = found.groups()
    hour = int(hours)
    if half:
        if hour > 12:
            return np.nan
        hour = hour % 12 + 12 * (half == "p")
    return hour * 3600 + int(minutes) * 60 + (float(seconds.replace(",", ".")) if seconds else 0)


def _each(cells: pa.DictionaryArray, values: list[float]) -> Floats:
    """A value for each row, from one for each distinct text."""
    return np.array(values, np.float64)[cells.indices.to_numpy()]


def _checked(values: Floats, table: Table, cells: pa.Array) -> Floats:
    if (bad := np.isnan(values)).any():
        index = int(bad.argmax())
        order = table.source.spec.day_first
        given = "" if order is None else f" with {table.source.key('day_first')} = {str(order).lower()}"
        raise table.source.error(
            f"{quote(cells[index].as_py())} is not a time like the others{given}; "
            "write them all as 2024-07-01 15:00:00 or as 15:00, or delete the row",
            table.row(index),
        )
    return values
