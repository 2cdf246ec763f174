"""A hosting study, from the user's question to its table."""

import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from grid_sim.feeder import Feeder
from grid_sim.tables.stamps import DAY_S
from gridseek.experiments.capacity import search
from gridseek.experiments.capacity.levels import NONE, Contender, Levels, columns
from gridseek.experiments.capacity.runs import pv_kva_of, pv_places, sun_of
from gridseek.experiments.capacity.search import Capacity, Criteria
from gridseek.experiments.compare import cases_of
from gridseek.experiments.plan import Point
from gridseek.experiments.point import Row
from gridseek.experiments.runner import Setup, checked, open_bench
from gridseek_common.errors import InputError
from gridseek_common.limits import MAX_STEPS
from gridseek_common.scenario.control import needs
from gridseek_common.scenario.schema import Scenario
from gridseek_common.scenario.validation import Source, load_scenario
from gridseek_common.terminal.console import say
from gridseek_common.threads import LIBRARIES

log = logging.getLogger("gridseek")
MOST_DAYS = MAX_STEPS // 86_400
LEAST_SAMPLE = 4  # days, of which the error is still worth stating
SCREENING_STRIDE, STRIDE = 6, 2  # in rungs of the search; the cheap screenings move faster
SCREENING, TWIN = "the screening", "{} without fairness"  # labels that the table does not have
SPAN_HINT = "hosting takes {} days from the day of the start; choose others with its start and days"


@dataclass(frozen=True)
class Question:
    """`gridseek.hosting` describes these."""

    controllers: Mapping[str, str]
    """Their names in a scenario, by their labels."""
    pv_kva: Sequence[float]
    """Empty for a search."""
    days: int
    sample_days: int
    criteria: Criteria

    def __post_init__(self) -> None:
        _ensure("days", self.days, Integral, 1, MOST_DAYS, f"a whole number from 1 to {MOST_DAYS}")
        least = min(self.days, LEAST_SAMPLE)
        _ensure("sample_days", self.sample_days, Integral, least, math.inf, f"a whole number from {least} up")
        for kva in self.pv_kva:
            _ensure("pv_kva", kva, Real, 1e-3, 1e9, "the rating of all PV in kVA, as 400")
        for name, share in self.criteria._asdict().items():
            _ensure(name, share, Real, 0, 1, "a share from 0 to 1, as 0.05 for 5 %")


def _ensure(name: str, value: Any, kind: Any, least: float, most: float, remedy: str) -> None:
    if isinstance(value, bool) or not (isinstance(value, kind) and least <= value <= most):
        raise InputError(f"{name}: {value!r} will not do; give {remedy}")


@dataclass(frozen=True)
class Answer:
    question: Question
    feeder: Feeder
    """With the scenario's own PV, over the days of the study."""
    folder: Path
    levels: dict[str, list[Row]]
    """By controller, a row for each size."""

    def capacity(self, label: str) -> Capacity:
        return search.capacity(self.levels[label], self.question.criteria)

    def bracket(self, label: str) -> tuple[Row | None, Row | None]:
        return search.bracket(self.levels[label], self.question.criteria)

    @property
    def table(self) -> pd.DataFrame:
        rows = []
        for label, levels in self.levels.items():
            found = self.capacity(label)
            answer = {f"capacity_{name}": getattr(found, name) for name in ("kva", "low_kva", "high_kva")}
            for level in sorted(levels, key=lambda level: level["pv_kva"]):
                hosted = not self.question.criteria.broken_by(level)
                rows.append(level | {"hosted": hosted} | answer | {"binds": found.binds})
        return pd.DataFrame(rows)


@contextmanager
def answered(source: Source, fixed: Mapping[str, Any], question: Question, setup: Setup) -> Iterator[Answer]:
    """Make the runs that the folder lacks. It is held meanwhile."""
    with LIBRARIES:
        feeder, overrides = whole_days(source, fixed, question.days)
    contenders, left_alone = entered(source, overrides, question.controllers, setup)
    with open_bench("hosting", [left_alone], setup) as bench:
        levels = Levels(bench, feeder.scenario, left_alone.task, question.sample_days)
        work = _Work(question, feeder.scenario, contenders, levels, setup.progress)
        sizes = sorted(set(map(float, question.pv_kva)))
        found = work.rows(dict.fromkeys(question.controllers, sizes)) if sizes else work.searched()
        work.price_fairness(found)
        bench.dismiss()
        yield Answer(question, feeder, bench.folder, found)


def entered(
    source: Source, overrides: Mapping[str, Any], controllers: Mapping[str, str], setup: Setup
) -> tuple[dict[str, Contender], Point]:
    """The checked controllers by their labels, and the scenario without control, which defines the folder.

    Under `equal-share`, each controller that heeds it has a twin that does not.
    """
    names = {SCREENING: NONE, **controllers}
    cases = dict(zip(names, cases_of(source, overrides, names), strict=True))
    if load_scenario(source, overrides).control.fairness:
        for label in (label for label, name in controllers.items() if needs(name).per_unit):
            twin, case = TWIN.format(label), cases[label]
            cases[twin] = replace(case, overrides={**case.overrides, "control.fairness": None})
            names[twin] = names[label]
    points = dict(zip(cases, checked(list(cases.values()), setup), strict=True))
    return {label: Contender(names[label], point.task) for label, point in points.items()}, points[SCREENING]


def whole_days(source: Source, fixed: Mapping[str, Any], days: int) -> tuple[Feeder, dict[str, Any]]:
    """The scenario's feeder over the days of a study, and the keys that make it so."""
    if "duration" in fixed:
        raise InputError("duration: hosting takes whole days; give their number as days")
    stated = load_scenario(source, fixed)
    if not pv_places(stated):
        raise InputError(f'{_name(source)}: there is no PV to scale; add a [[der]] with kind = "pv"')
    overrides = {key: value for key, value in fixed.items() if key.partition(".")[0] != "reference"}
    overrides |= {"start": stated.start // DAY_S * DAY_S, "date": stated.date, "duration": days * DAY_S}
    overrides["reference"] = None
    feeder = _feeder(source, overrides, days)
    if stated.profiles.pv is None and feeder.backend.sun is not None:
        overrides["profiles.pv.from_network"] = True
        feeder = _feeder(source, overrides, days)

    sun_kw = sun_of(feeder)(feeder.scenario.start + np.arange(0, days * DAY_S, 3600.0))
    if (steady := (np.ptp(sun_kw, axis=0) == 0) & (sun_kw[0] > 0)).any() or not sun_kw.any():
        name = stated.der[pv_places(stated)[steady.argmax()]].name
        fault = f"{name} has the same power day and night" if steady.any() else "no PV has any sun"
        raise InputError(f"{_name(source)}: profiles.pv: {fault}; set profiles.pv.file to a weather file")
    if stated.reference:
        log.warning("note: the reference is left out, so the controllers steer for the limits alone")
    if feeder.backend.slow:
        log.warning("note: a power flow of this feeder is slow, so each size of PV may take an hour or more")
    return feeder, overrides


def _name(source: Source) -> str:
    return str(source) if isinstance(source, str | Path) else "scenario"


def _feeder(source: Source, overrides: Mapping[str, Any], days: int) -> Feeder:
    feeders: list[Feeder] = []
    try:
        load_scenario(source, overrides, lambda scenario: feeders.append(Feeder(scenario)))
    except InputError as error:
        too_short = any("duration" in problem for problem in error.problems)
        raise InputError(*error.problems, *[SPAN_HINT.format(days)] * too_short) from None
    feeders[0].rebuild(feeders[0].scenario.start)
    return feeders[0]


@dataclass(frozen=True)
class _Work:
    question: Question
    scenario: Scenario
    contenders: Mapping[str, Contender]
    levels: Levels
    progress: bool

    def rows(self, sizes: Mapping[str, Sequence[float]]) -> dict[str, list[Row]]:
        """By label, a row for each of its sizes in kVA. All their runs are made side by side."""
        wanted = [(label, kva) for label, own in sizes.items() for kva in own]
        if self.progress and wanted:
            say("working out " + ", ".join(f"{label} at {kva:g} kVA" for label, kva in wanted))
        customers = [self.scenario.der[at].name for at in pv_places(self.scenario)]
        found: dict[str, list[Row]] = {label: [] for label in sizes}
        levels = self.levels.at([(self.contenders[label], kva) for label, kva in wanted])
        for (label, kva), level in zip(wanted, levels, strict=True):
            found[label].append({"pv_kva": kva, "controller": label} | columns(level, customers))
        return found

    def searched(self) -> dict[str, list[Row]]:
        """The search starts without control, which is cheap. Each controller goes on from there."""
        own, controllers = search.rung_of(pv_kva_of(self.scenario)), self.question.controllers
        screened = self._search({SCREENING: own}, SCREENING_STRIDE)[SCREENING]
        met, _ = search.bracket(screened, self.question.criteria)
        firsts = {
            label: search.rung_of(met["pv_kva"]) + _head_start(name) if met else own
            for label, name in controllers.items()
            if name != NONE
        }
        found = self._search(firsts, STRIDE)
        # Every size has been screened by now, so `none` gets them all without another run.
        sizes = sorted({level["pv_kva"] for levels in (screened, *found.values()) for level in levels})
        found |= replace(self, progress=False).rows(dict.fromkeys(controllers.keys() - firsts.keys(), sizes))
        return {label: found[label] for label in controllers}

    def _search(self, firsts: Mapping[str, int], stride: int) -> dict[str, list[Row]]:
        """From the first rung of each label until its capacity is found."""
        found: dict[str, list[Row]] = {label: [] for label in firsts}
        sizes = {label: [search.kva_of(rung)] for label, rung in firsts.items()}
        while sizes:
            for label, rows in self.rows(sizes).items():
                found[label] += rows
                kva = search.next_kva(found[label], self.question.criteria, stride, pv_kva_of(self.scenario))
                if kva:
                    sizes[label] = [kva]
                else:
                    del sizes[label]
        return found

    def price_fairness(self, found: Mapping[str, list[Row]]) -> None:
        """Add what `equal-share` costs: at each size that was asked for, or else at the largest hosted."""
        priced = {
            twin: rows if self.question.pv_kva else [search.telling(rows, self.question.criteria)]
            for label, rows in found.items()
            if (twin := TWIN.format(label)) in self.contenders
        }
        unfair = self.rows({twin: [row["pv_kva"] for row in rows] for twin, rows in priced.items()})
        for twin, rows in priced.items():
            for row, other in zip(rows, unfair[twin], strict=True):
                row["price_of_fairness"] = row["curtailed_share"] - other["curtailed_share"]


def _head_start(controller: str) -> int:
    """The rungs above the capacity without control at which its search starts. A droop gains less."""
    return 4 if needs(controller).broadcasts else 1
