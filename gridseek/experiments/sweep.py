"""A scenario over every combination of some keys' values."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import pandas as pd

from gridseek.experiments import plots
from gridseek.experiments.figures import UNMET, compared_metrics, curves, heat_map, keys_of, varied_keys
from gridseek.experiments.options import split_values
from gridseek.experiments.plan import Case, check_size
from gridseek.experiments.runner import Outcome, Setup, conduct, write_table
from gridseek.experiments.summary import METRICS, SCORES, show, summarise
from gridseek_common.errors import InputError
from gridseek_common.scenario.control_checks import unread_params
from gridseek_common.scenario.documents import parse_value
from gridseek_common.scenario.validation import Source, load_scenario
from gridseek_common.terminal.console import say
from gridseek_common.terminal.options import SHORTHANDS
from gridseek_common.units import seconds

SHOWN = (*SCORES, "outside_share", UNMET)


@dataclass(frozen=True)
class Axis:
    """One `--vary`. `levels` stand for the values in the table: all numbers, or else the texts as typed."""

    name: str
    key: str
    values: list[Any]
    levels: list[Any]
    is_time: bool

    @property
    def label(self) -> str:
        return f"{self.name} (s)" if self.is_time else self.name


def sweep(source: str, fixed: Mapping[str, Any], varied: Sequence[str], setup: Setup) -> int:
    """The command."""
    axes = [read_axis(text, source, fixed) for text in varied]
    with swept(source, fixed, axes, setup) as outcome:
        if (summary := write_summary(outcome)) is not None:
            shown = [name for name in SHOWN if name in compared_metrics(outcome.table)]
            show(summary[[*(axis.name for axis in axes), "seeds", "status", *shown]])
        return outcome.conclude()


@contextmanager
def swept(source: Source, fixed: Mapping[str, Any], axes: Sequence[Axis], setup: Setup) -> Iterator[Outcome]:
    """Run every combination. The table's `attrs` keep the labels for its figures."""
    _ensure_independent(axes, fixed)
    check_size(math.prod(len(axis.values) for axis in axes) * setup.seeds)
    cases = [
        Case(
            {axis.name: axis.levels[at] for axis, at in zip(axes, choice, strict=True)},
            {**fixed, **{axis.key: axis.values[at] for axis, at in zip(axes, choice, strict=True)}},
            source,
        )
        for choice in itertools.product(*(range(len(axis.values)) for axis in axes))
    ]
    if any(axis.key == SHORTHANDS["controller"] for axis in axes):
        ders = load_scenario(source, cases[0].overrides).der
        if own := [der.name for der in ders if der.controller]:
            say(f"note: {', '.join(own)} keep their own controller; vary der.*.controller to change it too")
    for axis in axes:
        param = axis.key.partition(".params.")[2].partition(".")[0]
        if param and all(param in unread_params(load_scenario(source, case.overrides)) for case in cases):
            raise InputError(
                f"{axis.name}: no controller of this sweep reads it; name one that does, or vary another key"
            )
    with conduct(f"sweep of {', '.join(axis.name for axis in axes)}", cases, setup) as outcome:
        outcome.table.attrs["labels"] = {axis.name: axis.label for axis in axes}
        yield outcome


def write_summary(outcome: Outcome) -> pd.DataFrame | None:
    """Write the means and the figures beside the table. There are none if every run failed."""
    table = outcome.table
    if (table["status"] == "failed").all():
        return None
    summary = summarise(table, keys_of(table), list(filter(table.__contains__, METRICS)))
    write_table(summary, outcome.folder / "summary")
    if len(varied_keys(table)) == 2:
        plots.save(heat_map(table), outcome.folder / "heatmap")
    try:
        plots.save(curves(table), outcome.folder / "curves")
    except InputError:
        say("note: there are too many lines for a plot of curves; summary.csv holds their values")
    return summary


def read_axis(text: str, source: str, fixed: Mapping[str, Any]) -> Axis:
    option = f"--vary {text}"
    name, equals, rest = (part.strip() for part in text.partition("="))
    if not equals or not name:
        raise InputError(f"{option}: write KEY=a,b,c, as in --vary delay=0,500ms,2s")
    if name == "seed":
        raise InputError(f"{option}: give the number of seeds with --seeds, and the first with --seed")
    texts = split_values(rest, option)
    values = [parse_value(text) for text in texts]
    texts = [value if isinstance(value, str) else text for value, text in zip(values, texts, strict=True)]
    return axis_of(name, values, texts, option, source, fixed)


def axis_of(
    name: str, values: list[Any], texts: list[str], option: str, source: Source, fixed: Mapping[str, Any]
) -> Axis:
    """`texts` name the values where they are not all numbers, and `option` names the axis in an error."""
    key = SHORTHANDS.get(name, name)
    times = _as_times(values, key, source, fixed)
    levels: list[Any] = times or (values if all(type(value) in (int, float) for value in values) else texts)
    if len(set(levels)) < len(levels):
        raise InputError(f"{option}: two of the values are the same; give each once")
    return Axis(name, key, values, levels, bool(times))


def _as_times(values: Sequence[Any], key: str, source: Source, fixed: Mapping[str, Any]) -> list[float]:
    """The values in seconds, if the key is a time: one for which "2s" and 2 make the same scenario."""
    try:
        times = [seconds(value) for value in values]
        spelt, bare = (load_scenario(source, {**fixed, key: time}) for time in (f"{times[0]}s", times[0]))
    except ValueError:
        return []
    return times if spelt == bare else []


def _ensure_independent(axes: Sequence[Axis], fixed: Mapping[str, Any]) -> None:
    """A key that is assigned later would silently undo an earlier one that is the same or lies inside it."""
    for at, axis in enumerate(axes):
        for earlier in [*fixed, *(other.key for other in axes[:at])]:
            if f"{earlier}.".startswith(f"{axis.key}."):
                raise InputError(
                    f"--vary {axis.name}: it would undo {earlier}, which is also given; drop one"
                )
