"""NEM12, the format of Australia's interval meter data, which nemreader reads."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa

from grid_sim.tables.cells import split_unit
from grid_sim.tables.formats import text_of
from grid_sim.tables.source import Source, quote
from grid_sim.tables.table import Table

_SIGN = re.compile(rb"\A\W*(?:100,NEM12,|200,\w{10,11},.*\s+300,\d{8},)")


def nem12_table(source: Source, data: bytes) -> Table | None:
    """A column for each channel, at the shortest interval of any. None if it is no NEM12 file."""
    if not _SIGN.match(data[:1000].replace(b"\0", b"")):
        return None
    from nemreader import NEMFile
    from nemreader.split_days import make_set_interval

    lines = text_of(data, source).strip().splitlines()
    try:
        meters = NEMFile(source.path.name).parse_nem_file(lines).readings
        shortest = min(r.t_end - r.t_start for meter in meters.values() for rs in meter.values() for r in rs)
        channels = {}
        for nmi, meter in meters.items():
            for suffix, readings in ((suffix, each) for suffix, each in meter.items() if each):
                known = (reading for reading in readings if reading.read_value is not None)
                even = make_set_interval(known, shortest.seconds // 60)
                name = f"{nmi} " * (len(meters) > 1) + suffix + " export" * suffix.startswith("B")
                unit = split_unit(readings[0].uom)[1] or readings[0].uom
                channels[f"{name} [{unit}]"] = {reading.t_start: reading.read_value for reading in even}
        frame = pd.DataFrame(channels, dtype=float).sort_index()
        stamps = pa.array(frame.index.strftime("%Y-%m-%d %H:%M+10:00"), pa.string())  # it has no summer time
    except Exception as error:  # nemreader raises whatever the damaged line trips over
        raise source.error(f"cannot be read as a NEM12 file ({quote(error)}); download it again") from None
    source.facts.form.append("NEM12")
    row_of_day = {line[4:12]: row for row, line in reversed(list(enumerate(lines, 1))) if line[:4] == "300,"}
    rows = np.array([row_of_day.get(day, 1) for day in frame.index.strftime("%Y%m%d")])
    columns = [stamps, *(pa.array(frame[name].to_numpy()) for name in frame)]
    return Table(source, ["time", *frame], columns, rows, [], stamp="start")
