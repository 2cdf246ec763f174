"""Sizes of PV under controllers: the runs that each needs, and what follows from them."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from grid_sim.recording.fairness import fairness, shares
from grid_sim.recording.limits import LIMITS
from gridseek.experiments.capacity import runs
from gridseek.experiments.capacity.estimate import Estimate, counted, estimated
from gridseek.experiments.capacity.means import INTERVAL_S, PER_DAY, Means
from gridseek.experiments.capacity.sample import Hours, daily, sample
from gridseek.experiments.point import Row, Task
from gridseek.experiments.runner import Bench
from gridseek_common.errors import RunError
from gridseek_common.kernels import Array
from gridseek_common.scenario.control import needs
from gridseek_common.scenario.schema import Scenario

NONE = "none"
WARM_UP = 3  # intervals
SMALL_STORAGE = 0.02  # of the PV energy of the sunniest day
UNCARRIED = 0.2  # of its capacity: what a battery that was full at dusk still has too much in the morning
WEEK = 7
COLUMNS: Row = {
    **dict.fromkeys(("curtailed_share", "outside_share", "worst_customer_share", "worst_week_share"), np.nan),
    **dict.fromkeys(("curtailed_error", "outside_error", "worst_customer_error", "worst_week_error"), np.nan),
    **dict.fromkeys(("jain_index", "price_of_fairness", "available_kwh", "curtailed_kwh"), np.nan),
    **dict.fromkeys(
        ("worst_customer", "limit", "where", "limit_without_control", "where_without_control"), ""
    ),
    **{"customer_shares": {}, "customer_errors": {}, "days_run": 0, "status": "completed", "reason": ""},
}
"""Of a level in the table, in their order, each with its value where it is not known."""


class Contender(NamedTuple):
    """A controller in the study."""

    name: str
    """As a scenario names it."""
    task: Task
    """With the scenario in which it steers every DER."""


@dataclass(frozen=True)
class Level:
    """One size of PV under one controller."""

    screened: Means
    estimate: Estimate
    places: Mapping[str, str]
    days_run: int
    """In closed loop."""


class Levels:
    """Works levels out on a bench. Each size of PV is screened once, for all controllers."""

    def __init__(self, bench: Bench, scenario: Scenario, left_alone: Task, sample_days: int) -> None:
        """`scenario` lasts the whole days of the study, and `left_alone` holds it under `none`."""
        self._bench, self._scenario, self._left_alone = bench, scenario, left_alone
        self._days, self._sample_days = scenario.steps // (PER_DAY * INTERVAL_S), sample_days
        self._in_full = self._days <= sample_days
        self._screened: dict[float, Means | str] = {}

    def at(self, wanted: Sequence[tuple[Contender, float]]) -> list[Level | str]:
        """Each controller at its kVA; or else when and how the power flow failed."""
        new = sorted({kva for _, kva in wanted} - self._screened.keys())
        screenings = [_task(self._left_alone, runs.screen, pv_kva=kva) for kva in new]
        self._screened |= zip(new, map(_means, self._bench.rows(screenings)), strict=True)

        needed = [self._tasks(contender, kva) for contender, kva in wanted]
        rows = iter(self._bench.rows([task for tasks in needed for task in tasks]))
        results = [[_means(next(rows)) for _ in tasks] for tasks in needed]
        return [self._level(*pair, own) for pair, own in zip(wanted, results, strict=True)]

    def _tasks(self, contender: Contender, kva: float) -> list[Task]:
        screened = self._screened[kva]
        if isinstance(screened, str) or contender.name == NONE:
            return []
        stretches = [Hours(0, self._days * PER_DAY)] if self._in_full else sample(screened, self._sample_days)
        carried = self._storage_kwh(contender) > _small_kwh(screened)
        lead, tasks = WARM_UP + PER_DAY * carried, []
        for first, end in stretches:
            intervals = {"start_s": max(0, first - lead), "scored_s": first, "end_s": end}
            times = {name: self._scenario.start + INTERVAL_S * at for name, at in intervals.items()}
            tasks.append(_task(contender.task, runs.run, pv_kva=kva, **times, daily=self._in_full))
        return tasks

    def _storage_kwh(self, contender: Contender) -> float:
        """The capacity of the batteries that this controller uses. The droops leave them at rest."""
        stores = filter(None, (der.storage() for der in self._scenario.der))
        return sum(store.capacity_kwh for store in stores) if needs(contender.name).broadcasts else 0.0

    def _level(self, contender: Contender, kva: float, results: list[Means | str]) -> Level | str:
        screened, ran = self._screened[kva], [result for result in results if isinstance(result, Means)]
        if isinstance(screened, str):
            return screened
        if failures := [result for result in results if isinstance(result, str)]:
            return failures[0]
        if contender.name == NONE:
            return Level(screened, counted(screened, screened=True), screened.places, 0)
        if self._in_full:
            return Level(screened, counted(ran[0], screened=False), ran[0].places, self._days)
        storage_kwh = self._storage_kwh(contender)
        uncarried_kwh = UNCARRIED * storage_kwh if storage_kwh <= _small_kwh(screened) else 0.0
        estimate = estimated(screened, kva, sample(screened, self._sample_days), ran, uncarried_kwh)
        worst_last = sorted(ran, key=lambda run: run.outside.sum())
        places = {limit: place for run in worst_last for limit, place in run.places.items()}
        return Level(screened, estimate, places, len(ran))


def _small_kwh(screened: Means) -> float:
    """Batteries that hold more are worth running the day before for, so that they bring their charge."""
    return float(SMALL_STORAGE * daily(screened.sun_kwh).max())


def _task(base: Task, work: Any, **arguments: Any) -> Task:
    key = "/".join([base.key, work.__name__, *map(repr, arguments.values())])
    return replace(base, key=key, work=functools.partial(work, **arguments))


def _means(row: Row) -> Means | str:
    if row["status"] == "failed":
        raise RunError(f"a run failed: {row['reason']}")
    return Means.of(row) if row["status"] == "completed" else str(row["reason"])


def columns(level: Level | str, customers: Sequence[str]) -> Row:
    """A level's part of the table, or that of one whose power flow failed. `customers` name the PV."""
    if isinstance(level, str):
        return COLUMNS | {"status": "collapsed", "reason": level}
    screened, outside = level.screened, level.estimate.outside
    days, available_kwh = np.arange(len(outside.values)), screened.available_kwh
    curtailed_kwh, errors_kwh = level.estimate.curtailed_kwh.total(days)
    each, errors = shares(curtailed_kwh[:-1], available_kwh), shares(errors_kwh[:-1], available_kwh)
    worst = int(np.nanargmax(each))

    intervals, errors_outside = outside.total(days)
    weeks = sliding_window_view(days, min(WEEK, len(days)))
    week = weeks[outside.values[weeks, -1].sum(axis=1).argmax()]
    in_week, errors_in_week = outside.total(week)
    limit, where = _most_passed(in_week[:-1], level.places)
    unsteered_limit, unsteered_where = _most_passed(screened.outside.sum(axis=0), screened.places)
    return {
        **COLUMNS,
        **fairness(curtailed_kwh[:-1], available_kwh),
        "curtailed_error": errors_kwh[-1] / available_kwh.sum(),
        "worst_customer_error": errors[worst],
        "worst_customer": customers[worst] if each[worst] else "",
        "outside_share": intervals[-1] / (len(days) * PER_DAY),
        "outside_error": errors_outside[-1] / (len(days) * PER_DAY),
        "worst_week_share": in_week[-1] / (len(week) * PER_DAY),
        "worst_week_error": errors_in_week[-1] / (len(week) * PER_DAY),
        "limit": limit,
        "where": where,
        "limit_without_control": unsteered_limit,
        "where_without_control": unsteered_where,
        "available_kwh": available_kwh.sum(),
        "curtailed_kwh": curtailed_kwh[-1],
        "days_run": level.days_run,
        "customer_shares": dict(zip(customers, each.tolist(), strict=True)),
        "customer_errors": dict(zip(customers, errors.tolist(), strict=True)),
    }


def _most_passed(intervals: Array, places: Mapping[str, str]) -> tuple[str, str]:
    """From the intervals past each of `LIMITS`: the key of the one with the most, and its place."""
    limit = list(LIMITS)[intervals.argmax()]
    return (LIMITS[limit].key, places.get(limit, "")) if intervals.any() else ("", "")
