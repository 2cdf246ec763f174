"""What a result folder says of its run: the layout at the start, and the table and metrics at the end."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path, PurePath
from typing import Any

from grid_sim.core import Simulator
from grid_sim.recording import tables
from grid_sim.recording.choice import chosen
from grid_sim.recording.journal import Journal
from gridseek_common.store import folder as files
from gridseek_common.store.files import remove

PACKAGES = ("gridseek", "numpy", "scipy", "numba", "pandapower", "pandas", "pyzmq", "msgpack", "pydantic")


def stored_layout(grid: Simulator) -> dict[str, Any]:
    """The content of layout.json, for a grid that has not run yet."""
    backend = grid.feeder.backend
    drawing = dataclasses.asdict(backend.drawing())
    return chosen(grid.layout, grid.feeder) | drawing | {"customers": backend.customers()}


def write_result(
    folder: Path,
    grid: Simulator,
    journal: Journal,
    drivers: Mapping[str, Sequence[str]],
    facts: Mapping[str, Any],
) -> dict[str, Any]:
    """Turn the folder's journal into its table and metrics. Only a run that can go on keeps the journal.

    Args:
        folder: A result folder, whose journal has all steps so far and is closed.
        grid: As the run has left it.
        journal: What wrote those steps.
        drivers: By DER, the controllers that steered it in turn, if they are known.
        facts: The metrics that the grid does not know, among them `status`, `reason` and further `notes`.
    """
    status, reason = ("collapsed", grid.collapse) if grid.collapse else (facts["status"], facts["reason"])
    ended = status in ("completed", "collapsed")
    scores = journal.tally(folder).metrics(ended, {der: names[-1] for der, names in drivers.items()})
    scores["given_up"] = grid.given_up.listed()
    scores["warnings"] += grid.given_up.warnings()
    for der, links in zip(grid.scenario.der, grid.links(), strict=True):
        if own := scores["agents"].get(der.name):  # a run without a step has none
            names = drivers.get(der.name) or [PurePath(grid.scenario.controller_of(der)).name]
            followed = own["steps_by_state"]["active"] + own["steps_by_state"]["holding"]
            own |= {"controller": ", then ".join(names) if followed else None} | links
    metrics = {"status": status, "reason": reason} | scores
    metrics |= {name: value for name, value in facts.items() if name not in metrics}
    metrics |= {
        "notes": [*grid.feeder.notes, *facts["notes"]],
        "solvers": sorted(grid.feeder.solvers_used),
        "versions": dict(_versions()),
    }
    if journal.exposure:
        files.write_json(folder / files.EXPOSURE, journal.exposure.snapshot())
    tables.write_timeseries(folder, journal.columns.names)
    files.write_json(folder / files.METRICS, metrics)
    if ended:
        remove(folder / files.JOURNAL)
        remove(folder / files.CHECKPOINT)
    return metrics


@functools.cache
def _versions() -> dict[str, str]:
    found = {}
    for package in PACKAGES:
        try:
            found[package] = version(package)
        except PackageNotFoundError:
            found[package] = "not installed"
    return found
