"""One scenario under several controllers."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import pandas as pd

from gridseek.experiments import plots
from gridseek.experiments.figures import bars, compared_metrics
from gridseek.experiments.plan import Case
from gridseek.experiments.runner import Outcome, Setup, conduct, write_table
from gridseek.experiments.summary import readable, summarise
from gridseek_common.errors import InputError
from gridseek_common.scenario.validation import Source, load_scenario
from gridseek_common.terminal.console import say
from gridseek_common.terminal.options import SHORTHANDS

_KEYS = (SHORTHANDS["controller"], "der.*.controller")


def compare(source: str, fixed: Mapping[str, Any], controllers: Sequence[str], setup: Setup) -> int:
    """The command."""
    if len(set(controllers)) < len(controllers):
        raise InputError("--controllers: one is named twice; give each once")
    with compared(source, fixed, {name: name for name in controllers}, setup) as outcome:
        if (summary := write_summary(outcome)) is not None:
            print(readable(summary).set_index("controller").T.to_string(), end="\n\n")
        return outcome.conclude()


@contextmanager
def compared(
    source: Source, fixed: Mapping[str, Any], controllers: Mapping[str, str], setup: Setup
) -> Iterator[Outcome]:
    """Run each controller, under its label. The table's `attrs` keep the voltage limits for its figure."""
    with conduct("compare", cases_of(source, fixed, controllers), setup) as outcome:
        grid = load_scenario(source, fixed).grid
        outcome.table.attrs["limits"] = {"lowest_pu": grid.v_min_pu, "highest_pu": grid.v_max_pu}
        yield outcome


def cases_of(source: Source, fixed: Mapping[str, Any], controllers: Mapping[str, str]) -> list[Case]:
    """A case for each controller, in which it steers every DER. `controllers` has their names by label."""
    if clashes := [key for key in fixed if key.endswith(".controller")]:
        raise InputError(f"--set {clashes[0]}: the comparison sets every DER's controller; use --controllers")
    scenario = load_scenario(source, fixed)
    if own := [der.name for der in scenario.der if der.controller]:
        say(f"note: the controller keys of {', '.join(own)} are replaced, so that all DERs take part")
    return [
        Case({"controller": label}, {**fixed, **dict.fromkeys(_KEYS, name)}, source)
        for label, name in controllers.items()
    ]


def write_summary(outcome: Outcome) -> pd.DataFrame | None:
    """Write the means and the figure beside the table. There are none if every run failed."""
    table = outcome.table
    if (table["status"] == "failed").all():
        return None
    summary = summarise(table, ["controller"], compared_metrics(table))
    write_table(summary, outcome.folder / "summary")
    plots.save(bars(table), outcome.folder / "compare")
    return summary
