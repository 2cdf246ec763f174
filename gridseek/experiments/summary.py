"""From a row a run to a row a case: means over the seeds, with their confidence intervals."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from gridseek.experiments.point import VERSION

RESAMPLES = 4000
_NONE = (math.nan, math.nan)


class Metric(NamedTuple):
    name: str
    unit: str = ""
    form: str = ".3g"
    factor: float = 1.0  # from the table's value to the unit

    @property
    def label(self) -> str:
        return f"{self.name} ({self.unit})" if self.unit else self.name

    def text(self, value: float) -> str:
        if math.isnan(value):
            return "-"
        return format(value * self.factor, self.form) if value else "0"


METRICS = {
    "nrmse": Metric("NRMSE nominal", "%", ".2f", 100),
    "nrmse_applied": Metric("NRMSE applied", "%", ".2f", 100),
    "avv": Metric("AVV nominal", "pu", ".1e"),
    "avv_applied": Metric("AVV applied", "pu", ".1e"),
    "outside_share": Metric("outside", "%", ".1f", 100),
    "curtailed_share": Metric("curtailed", "%", ".1f", 100),
    "worst_customer_share": Metric("worst customer", "%", ".1f", 100),
    "jain_index": Metric("Jain's index", form=".3f"),
    "past_pu": Metric("past the limits", "pu", ".4f"),
    "lowest_pu": Metric("lowest voltage", "pu", ".4f"),
    "highest_pu": Metric("highest voltage", "pu", ".4f"),
    "settling_s": Metric("settling time", "s", ",.0f"),
    "curtailed_kwh": Metric("curtailed", "kWh", ",.1f"),
    "reactive_kvarh": Metric("reactive effort", "kvarh", ",.0f"),
    "battery_throughput_kwh": Metric("battery throughput", "kWh", ",.0f"),
    "ev_unmet_kwh": Metric("cars short by", "kWh", ",.1f"),
    "cost": Metric("cost", form=",.1f"),
    "ripple_kw": Metric("ripple", "kW rms", ".1f"),
    "kb_a_minute": Metric("sent to a DER", "kB/min", ",.1f"),
    "gradient_factor": Metric("gradient factor", form=".2f"),
    "settled_error": Metric("settled error", "%", ".2f", 100),
    "recovery_s": Metric("time to come back", "s", ",.0f"),
}
SCORES = ("nrmse", "nrmse_applied", "avv", "avv_applied")


def summarise(table: pd.DataFrame, by: Sequence[str], metrics: Sequence[str]) -> pd.DataFrame:
    """The mean of each metric, and its 95 % interval as `<metric>_low` and `<metric>_high`.

    A case has no means if one of its runs stopped early: those of the survivors would flatter it.
    """
    rows = []
    for labels, runs in table.groupby(list(by), sort=False, dropna=False):
        ends = runs["status"].value_counts().drop("completed", errors="ignore")
        status = ", ".join(f"{count} of {len(runs)} {end}" for end, count in ends.items())
        row = dict(zip(by, labels, strict=True)) | {"seeds": len(runs), "status": status or "completed"}
        whole = runs["status"].isin(["completed", "diverged"]).all()
        draws = np.random.default_rng(0).integers(len(runs), size=(RESAMPLES, len(runs)))
        for name in metrics:
            values = runs[name].to_numpy(float) if whole else np.full(len(runs), math.nan)
            # A percentile bootstrap: errors are skewed, and a symmetric interval would reach below zero.
            low, high = np.quantile(values[draws].mean(axis=1), [0.025, 0.975]) if len(runs) > 1 else _NONE
            row |= {name: values.mean(), f"{name}_low": low, f"{name}_high": high}
        if VERSION in runs:
            row[VERSION] = ", ".join(sorted(set(runs[VERSION])))
        rows.append(row)
    return pd.DataFrame(rows)


def estimate(summary: pd.DataFrame, metric: str) -> np.ndarray:
    """The means, lower ends and upper ends of a metric, in its unit."""
    return METRICS[metric].factor * summary[[metric, f"{metric}_low", f"{metric}_high"]].to_numpy(float).T


def label_text(value: object) -> str:
    if pd.isna(value):
        return "-"
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def readable(summary: pd.DataFrame) -> pd.DataFrame:
    """The labels, means and status as text."""
    labels = list(summary.columns[: summary.columns.get_loc("seeds")])
    text = {name: summary[name].map(label_text) for name in labels}
    text |= {
        METRICS[name].label: summary[name].map(METRICS[name].text) for name in summary if name in METRICS
    }
    return pd.DataFrame(text | {"status": summary["status"]})


def show(summary: pd.DataFrame) -> None:
    print(readable(summary).to_string(index=False, max_rows=100), end="\n\n")
