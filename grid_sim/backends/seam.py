"""What the simulator needs of a network, whichever program describes it.

A back end hides a network behind numbered *nodes*. A node is one voltage that can be measured and limited: a
bus of a balanced network, or one phase of a bus. Every solution is a row of *outputs*:

    head power in kW | a voltage in pu for each node | a loading in percent for each branch

A node without supply reads 0. A slot whose power flow fails reads NaN throughout. The DERs' powers come as
`applied`: a row a DER, with p in kW and q in kvar for each of the three slots. Injection is positive.

The simulator calls `start` once, `rebuild` at the start and after events, `prepare` for each block of steps,
and then `solve` and `regulate` in every step. `tests/contracts/test_backends.py` holds each back end to this.
"""

import datetime as dt
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from grid_sim.profiles.series import Series
from gridseek_common.errors import InputError, suggest
from gridseek_common.kernels import Array
from gridseek_common.scenario.schema import Event, Scenario

Index = NDArray[np.int64]
Solve = Callable[[Array], Array]
"""From the DERs' powers (a row each: kW, kvar) to a row of outputs."""


@dataclass(frozen=True)
class Nodes:
    labels: list[str]
    """Each names a result column, `v_<label>_pu`."""
    phases: list[int]
    """1 to 3; 0 for a node that stands for all phases."""
    scored: Index
    """The nodes that the voltage limits apply to: all but the sources."""
    metered: Index
    """Those of them that the coordinator hears of."""
    base_kv: Sequence[float] = ()
    """What 1 pu is at each, for messages."""

    def name_some(self, nodes: Iterable[int]) -> str:
        labels = [self.labels[at] for at in nodes]
        return ", ".join(labels[:20]) + (f" and {len(labels) - 20} more" if len(labels) > 20 else "")


@dataclass(frozen=True)
class Connection:
    """Where a DER injects."""

    nodes: list[int]
    """It measures the mean voltage of these."""
    place: str
    """In words, for `gridseek check`."""
    phase: int = 0
    """1 to 3 for a device on one phase, or on the pair that starts with it; 0 for one on all phases."""


@dataclass(frozen=True)
class Loads:
    """The targets of a load profile."""

    names: list[str]
    nominal_kw: Array  # as the network is saved; 0 for a load that is out of service or has no supply


@dataclass(frozen=True)
class Drawing:
    xy: list[list[float]]
    """A point for each node."""
    branches: list[tuple[int, int, bool]]
    """Two nodes, and whether the branch between them conducts at the start."""
    lengths: Sequence[float] = ()
    """Of each of `branches`, if the network gives any."""
    length_unit: str = "km"


class Customer(NamedTuple):
    site: int | str
    """The `bus` key of a DER that is connected like it."""
    peak_kw: float


@dataclass(frozen=True)
class Survey:
    """What `gridseek init` must know of a network before there is a scenario."""

    grid_keys: dict[str, Any]
    """What the `grid` table needs besides `network`."""
    sites: list[int | str]
    """A few supplied buses from all over the feeder, as a DER's `bus` key would name them."""
    loads: Loads
    devices: Sequence[dict[str, Any]] = ()
    """The network's own PV and storage, each as the keys of a DER that replaces it."""
    load_sites: Sequence[int | str | None] = ()
    """For each load, the `bus` key of a DER that is connected like it; None if it has no supply."""
    customers: Sequence[Customer] = ()
    """Those with supply."""
    loaded: Any = None
    """The network itself, for one call of `Backend.surveyed`."""
    has_sun: bool = False
    """Whether `profiles.pv.from_network` works on it."""


class Backend(ABC):
    """A network with a scenario's DERs connected. The constructor sets each attribute without a default."""

    notes: list[str]
    """What was ignored or converted, for the user."""
    nodes: Nodes
    head: list[int]
    """The nodes at which the head power enters."""
    connections: list[Connection]
    """One for each DER, in the scenario's order."""
    branches: list[str]
    """The names of those whose loading is an output; none unless the scenario limits loading."""
    loads: Loads
    solver: str
    """The name of the solver in use."""
    slow: bool = False
    """Whether a solution takes milliseconds, so that callers should ask for few."""
    columns: Sequence[str] = ()
    """Result columns of its own, such as tap positions."""
    readings: Array = np.zeros(0)
    """Their values after `regulate`."""
    switches: bool = False
    """Whether `regulate` can move a tap or a capacitor."""
    waiting: bool = False
    """Whether, after `regulate`, the timer of a tap or a capacitor is running."""
    sun: Series | None = None
    """The network's own PV profile, if it has one: a single target, in kW for each kW of rating."""
    first_day: dt.date | None = None
    """The date on which the network's own profiles start, if they have dates."""
    standing: Callable[[Solve], Array] | None = None
    """Set before `start` where DERs replace devices. It gives the powers that the taps settle with."""

    @abstractmethod
    def __init__(self, scenario: Scenario, problems: list[str]) -> None:
        """Raise `InputError` if there is no network to speak of. Add every other fault to `problems`."""

    @classmethod
    @abstractmethod
    def survey(cls, network: str) -> Survey: ...

    @classmethod
    def surveyed(cls, survey: Survey, scenario: Scenario, problems: list[str]) -> Self:
        """As the constructor, but without loading the network again."""
        return cls(scenario, problems)

    def nodes_of(self, bus: int | str, field: str) -> list[int]:
        """The nodes of a bus that is named as in `control.buses`, or an `InputError` for the key `field`."""
        if str(bus) not in self.nodes.labels:
            raise InputError(f"{field}: the network has no bus {bus!r}; {suggest(bus, self.nodes.labels)}")
        return [self.nodes.labels.index(str(bus))]

    def customers(self) -> list[list[int]]:
        """The nodes that each customer is supplied from."""
        return []

    def inherited(self, der: str) -> dict[str, Any]:
        """The keys for reactive power that this PV takes over from the device that it replaces."""
        return {}

    @abstractmethod
    def describe(self) -> str:
        """Its size, in a few words."""

    @abstractmethod
    def drawing(self) -> Drawing: ...

    @abstractmethod
    def islands(self) -> list[list[int]]:
        """The nodes of each connected part, as the switches stand now."""

    @abstractmethod
    def nominal_head_kw(self) -> float:
        """The head power as the network is saved. It is asked before `start`."""

    @abstractmethod
    def start(self, load_kw: Series | None) -> Array:
        """Let the loads follow a profile, or else the network's own values.

        Returns the outputs at the scenario's start with the DERs off, or raises `InputError`.
        """

    @abstractmethod
    def apply(self, event: Event) -> None:
        """Change the network. Events that name a DER are not passed on."""

    @abstractmethod
    def rebuild(self, time_s: float) -> Array | None:
        """Bring the solver up to date. Returns the outputs with the DERs off, if there is a solution."""

    @abstractmethod
    def prepare(self, time_s: Array) -> Array:
        """Work out the loads at these times: a row a step, with one column or one for each slot.

        Returns the load that is served in each step's last slot, in kW.
        """

    @abstractmethod
    def solve(self, row: int, applied: Array, out: Array) -> bool:
        """Fill `out`, a row a slot, for a row of the last `prepare`. False if any slot has no solution."""

    def sun_kw(self, ders: Sequence[str], rated_kw: Array) -> Series:
        """What these DERs have available if the scenario gives no sun: the network's own, or their rating."""
        return Series.constant(rated_kw)

    def regulate(self, time_s: float) -> None:  # noqa: B027 (most networks have nothing that acts)
        """Let taps and capacitors act on the step that has just been solved."""

    def snapshot(self) -> dict[str, Any]:
        """What `restore` needs to go on bit for bit, by name and as msgpack can store it."""
        return {}

    def restore(self, state: Mapping[str, Any]) -> None:  # noqa: B027
        """Called once past events have been applied again. A name that `state` lacks keeps its value."""
