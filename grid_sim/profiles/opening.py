"""From a file to a table with one row a time and one column a quantity, whatever its layout."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from grid_sim.profiles.layouts import with_time_down
from grid_sim.profiles.long import with_a_column_each
from grid_sim.profiles.nem12 import nem12_table
from grid_sim.profiles.timeline import Timeline, read_timeline
from grid_sim.profiles.weather import weather_table
from grid_sim.tables.cells import fold
from grid_sim.tables.dates import day_name
from grid_sim.tables.reading import read_table
from grid_sim.tables.source import Source
from grid_sim.tables.stamps import DAY_S
from grid_sim.tables.table import Table
from gridseek_common.errors import InputError
from gridseek_common.scenario.profile_file import ProfileFile
from gridseek_common.scenario.table_file import as_list
from gridseek_common.store.files import read_bytes


def open_profile(spec: ProfileFile, section: str, names: Sequence[str]) -> tuple[Table, Timeline]:
    """`section` is the scenario's table that holds `spec`, and `names` are those of the targets."""
    if spec.file is None:
        raise InputError(f"{section}.file: missing; name a CSV, Excel or Parquet file")
    keys = (*as_list(spec.column), *as_list(spec.subtract), *as_list(spec.name_column))
    taken = {fold(name) for name in (*names, *keys, *(spec.columns or {}).values())}
    table = _table(Source(Path(spec.file), spec, section), names, taken)
    line = read_timeline(table, taken)
    if np.isnan(line.time_s).any():
        kept = np.flatnonzero(~np.isnan(line.time_s))
        table, line = table.take(kept), replace(line, time_s=line.time_s[kept])
    if spec.first_day:
        _check_first_day(table.source, line)
    return table, line


def _table(source: Source, names: Sequence[str], taken: set[str]) -> Table:
    data = read_bytes(source.path)
    if special := weather_table(source, data) or nem12_table(source, data):
        return special
    table = read_table(source, data, names)
    if table.too_wide:
        raise table.width_error()
    return replace(with_a_column_each(with_time_down(table, names), taken), unit=table.unit)


def _check_first_day(source: Source, line: Timeline) -> None:
    key, day = source.key("first_day"), source.facts.day
    if day is None:
        raise source.error(f"has no dates; remove {key}, and choose the day with the run's start")
    first, last = (int(time_s // DAY_S) for time_s in (line.time_s.min(), line.time_s.max()))
    if not first <= 0 <= last:
        begin, end = (day_name(day + dt.timedelta(n), source.facts.typical) for n in (first, last))
        raise source.error(f"runs from {begin} to {end}; set {key} to one of those days")
