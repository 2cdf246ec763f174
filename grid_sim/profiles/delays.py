"""A recorded latency trace: one delay a message, or delays at their times."""

import re
from pathlib import Path

import numpy as np

from grid_sim.profiles.counters import usual_step
from grid_sim.profiles.sequence import times_of
from grid_sim.profiles.timeline import time_columns
from grid_sim.tables.cells import fold, time_unit_s, words
from grid_sim.tables.numbers import numbers
from grid_sim.tables.reading import read_table
from grid_sim.tables.source import Source, listing, quote, span
from grid_sim.tables.stamps import epoch_of, read_columns
from grid_sim.tables.table import Table
from gridseek_common.kernels import Array
from gridseek_common.scenario.profile_file import ProfileFile
from gridseek_common.store.files import read_bytes

_LONGEST_S = 32 * 86_400  # every agent is sent a delay for each second
_UNIT_S = {
    **dict.fromkeys(("ms", "msec", "millis", "millisecond", "milliseconds"), 1e-3),
    **dict.fromkeys(("us", "\u03bcs", "usec", "microsecond", "microseconds"), 1e-6),
    **dict.fromkeys(("ns", "nanosecond", "nanoseconds"), 1e-9),
    **dict.fromkeys(("s", "sec", "seconds"), 1.0),
}


def read_delays(path: Path, column: str | None) -> Array:
    """Seconds for the message of each step, infinite for one that was lost."""
    source = Source(path, ProfileFile(), None)
    table = read_table(source, read_bytes(path))
    if table.too_wide:
        raise table.width_error()
    index = _delay_column(table) if column is None else table.find(column, "column")
    values = numbers(table, index)
    if (negative := values < 0).any():
        at = int(negative.argmax())
        raise source.error(
            f'the delay {quote(table.cell(index, at))} is negative; write "lost" for a lost message',
            table.row(at),
        )
    double_spaced = len(table.empty_rows) == len(values) - 1 > 1 and (np.diff(table.rows) == 2).all()
    if len(table.columns) == 1 and not double_spaced:  # an empty line is then an empty cell
        values = np.insert(values, np.searchsorted(table.rows, table.empty_rows), np.nan)
    delays_s = np.where(np.isnan(values), np.inf, values * _unit_s(table.headers[index]))
    time_s = _times(table, index)
    if time_s is None or not (step_s := usual_step(time_s)):
        return delays_s
    order = np.argsort(time_s, kind="stable")
    time_s = np.round(time_s[order] - time_s.min(), 6)
    if time_s[-1] > _LONGEST_S:
        raise source.error(f"spans more than {span(_LONGEST_S)}; check its times, or trim it")
    steps = np.arange(max(1, round(time_s[-1] + step_s)))
    return delays_s[order][np.searchsorted(time_s, steps, "right") - 1]


def _unit_s(header: str) -> float:
    return next((_UNIT_S[word] for word in reversed(words(header)) if word in _UNIT_S), 1.0)


def _is_clock(table: Table, column: int) -> bool:
    """Stamps, or numbers that never fall under a name such as "time". A row counter is neither."""
    if table.kind(column) != "number":
        return table.kind(column) == "time"
    named = {"t", "time", "timestamp", "epoch", "elapsed", "unix"} & set(words(table.headers[column]))
    return bool(named) and bool((np.diff(numbers(table, column, strict=False)) >= 0).all())


def _times(table: Table, delays: int) -> Array | None:
    clocks = [column for column in range(len(table.columns)) if column != delays and _is_clock(table, column)]
    if not clocks:
        return None
    if table.kind(clocks[0]) == "number" and epoch_of(table.columns[clocks[0]]) != "unix":
        header = table.headers[clocks[0]]
        return numbers(table, clocks[0]) * (time_unit_s(header) or _unit_s(header))
    stamps = time_columns(table, ()).stamps or clocks[:1]
    readings = read_columns(table, stamps).items()  # of two orders of day and month, the shorter trace
    return min((times_of(table, dict([reading]), stamps) for reading in readings), key=np.ptp)


def _delay_column(table: Table) -> int:
    everything = range(len(table.columns))
    named = [c for c in everything if re.search(r"delay|latency|rtt", fold(table.headers[c]))]
    numeric = [c for c in everything if table.kind(c) == "number"]
    found = named or [c for c in numeric if not _is_clock(table, c)] or numeric or list(everything)
    if len(found) > 1:
        names = listing([table.name(column) for column in found])
        raise table.source.error(f"has the columns {names}; name the one to use with the link's trace_column")
    return found[0]
