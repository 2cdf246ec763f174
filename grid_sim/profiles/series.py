"""A quantity over time for a set of loads or devices."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Series:
    """Target `j` follows `scale[j] * values[:, column[j]]`, so many targets can share one shape.

    `time_s` rises strictly and counts from midnight of the first day. Outside it the nearest value holds.
    """

    time_s: NDArray[np.float64]
    values: NDArray[np.float64]
    column: NDArray[np.intp]
    scale: NDArray[np.float64]
    hold: bool = False  # a value holds until the next; otherwise they are joined by straight lines
    period_s: float | None = None  # after which it repeats

    def __post_init__(self) -> None:
        # `scale` often comes from a pandapower table, into which the reference solver writes.
        object.__setattr__(self, "scale", np.array(self.scale, float))

    @classmethod
    def constant(cls, values: NDArray[np.float64]) -> "Series":
        return cls(np.zeros(1), np.ones((1, 1)), np.zeros(len(values), np.intp), values, hold=True)

    def earlier(self, by_s: float) -> "Series":
        """The same values, this many seconds earlier. One that repeats must move by whole periods."""
        return self if self.period_s else replace(self, time_s=self.time_s - by_s)

    def at(self, time_s: NDArray[np.float64]) -> NDArray[np.float64]:
        """One row a time, one column a target."""
        time_s = time_s % self.period_s if self.period_s else time_s
        last = len(self.time_s) - 1
        before = np.clip(np.searchsorted(self.time_s, time_s, side="right") - 1, 0, last)
        values = self.values[before]
        if not self.hold and last:
            after = np.minimum(before + 1, last)
            span = np.where(after > before, self.time_s[after] - self.time_s[before], np.inf)
            weight = np.clip((time_s - self.time_s[before]) / span, 0, 1)
            values = values + weight[:, None] * (self.values[after] - values)
        return values[:, self.column] * self.scale
