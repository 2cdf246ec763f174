"""What a scenario says about the links."""

from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from gridseek_common.limits import MAX_DELAY_S
from gridseek_common.scenario.section import Fraction, Seconds, Section


def _forwards(span: list[float]) -> list[float]:
    if span[1] <= span[0]:
        raise ValueError('a span must end after it starts, as in ["10:00", "10:30"]')
    return span


Span = Annotated[list[Seconds], Field(min_length=2, max_length=2), AfterValidator(_forwards)]
Delay = Annotated[Seconds, Field(le=MAX_DELAY_S)]


class Burst(Section):
    """Gilbert-Elliott loss: the link moves between a good and a bad state, once a message."""

    enter: Fraction
    """Chance of going from the good state to the bad."""
    leave: Annotated[float, Field(gt=0, le=1)]
    """Chance of going back; a burst lasts 1 / leave messages on average."""
    loss: Fraction = 1.0
    """Loss in the bad state. The link's own `loss` holds in the good one."""


class Link(Section):
    """Faults in simulated time."""

    delay: Delay = 0.0
    jitter: Delay = 0.0
    """Half-width (uniform), standard deviation (normal) or mean extra delay (pareto)."""
    jitter_kind: Literal["uniform", "normal", "pareto"] = "uniform"
    loss: Fraction = 0.0
    burst: Burst | None = None
    duplicate: Fraction = 0.0
    """Chance that a message arrives twice; the copy draws its own jitter."""
    outages: list[Span] = Field(default_factory=list)
    """Messages sent within these spans are lost."""
    trace: str | None = None
    """A file of delays, one a message, replayed in a loop and added to `delay`."""
    trace_column: str | None = None

    def overlaid(self, other: "Link | None") -> "Link":
        """This link with the keys that `other` sets."""
        changes = {key: getattr(other, key) for key in other.model_fields_set} if other else {}
        return self.model_copy(update=changes)


class Links(Section):
    setpoint: Link = Field(default_factory=Link)
    """Agent to device."""
    measurement: Link = Field(default_factory=Link)
    """Meters to coordinator."""
    broadcast: Link = Field(default_factory=Link)
    """Coordinator to agent."""
    peer: Link | None = None
    """Agent to neighbour. A DER's own keys hold in both directions."""
    uplink: Link | None = None
    """Agent to coordinator."""


class Hop(Section):
    """One link as one receiver meets it, with all that is needed to draw its faults."""

    name: str
    """Keys the random stream, with the seed."""
    link: Link
    trace_s: bytes = b""
    """The link's trace as float64, read by the grid so that nobody else needs the file."""
