"""Users' own controllers: finding them, and calling them. `observation` holds what they are shown."""

import copy
import functools
import inspect
import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import PurePath
from typing import Any, Protocol

import numpy as np

from der_agent.controllers.escort import Escort
from der_agent.controllers.observation import Observation, Observer
from der_agent.controllers.seam import Law
from der_agent.inbox import Inbox
from gridseek_common import plugins
from gridseek_common.devices.seam import Der
from gridseek_common.errors import InputError, RunError, suggest
from gridseek_common.kernels import Engine
from gridseek_common.messages import AgentConfig
from gridseek_common.scenario.control import CONTROLLERS, ENTRY_POINT_GROUP, Control
from gridseek_common.scenario.schema import Scenario


class Controller(Protocol):
    """A class of your own, made once for each DER. The scenario's `params` arrive as keyword arguments.

    Optional `get_state()` and `set_state(state)` let it survive a restart. With the class attribute
    `guarded = True`, its setpoints pass the guard of the bundled controllers.
    """

    def __init__(self, der: Der, fleet_size: int) -> None:
        """Set up the controller of one DER.

        Args:
            der: This DER's scenario keys, such as `name`, `kind` and `s_kva` (its rating in kVA).
            fleet_size: How many DERs the scenario has.
        """

    def step(self, seen: Observation) -> tuple[float, float] | Sequence[tuple[float, float]]:
        """Choose the setpoints of one step, which lasts a second.

        Args:
            seen: The device as the step starts, and the broadcast if one has arrived.

        Returns:
            One (p_kw, q_kvar) for the whole step, or one for each of its three slots. Injection is positive.
        """
        ...


def find(name: str) -> type[Controller]:
    """The class behind "file.py:Class" or an entry point. This runs the user's code."""
    found = plugins.load(name, ENTRY_POINT_GROUP, "controller")
    if not callable(getattr(found, "step", None)):
        raise InputError(f"controller {name} has no step(seen) method; add one")
    return found


def check(names: Iterable[str]) -> None:
    """Load those that are not bundled, so that a faulty one is refused before anything starts."""
    for name in set(names) - CONTROLLERS.keys():
        find(name)


def check_scenario(scenario: Scenario) -> None:
    """Load the users' controllers, and see that each takes the `params` that it would get."""
    own = [der for der in scenario.der if scenario.controller_of(der) not in CONTROLLERS]
    classes = {name: find(name) for name in set(map(scenario.controller_of, own))}
    problems: dict[str, None] = {}
    for der in own:
        name = scenario.controller_of(der)
        problems |= dict.fromkeys(_misfits(classes[name], PurePath(name).name, scenario.control, der))
    if problems:
        raise InputError(*problems)


def _params(control: Control, der: Der) -> Mapping[str, Any]:
    """A copy, so that no agent can change another's."""
    return copy.deepcopy((control.params or {}) | (der.params or {}))


def _misfits(kind: Any, name: str, control: Control, der: Der) -> Iterable[str]:
    try:
        signature = inspect.signature(kind)
        placed = signature.bind_partial(der, 1).arguments
    except ValueError:  # a compiled class, which does not tell
        return
    except TypeError:
        yield f"controller {name}: its constructor is given two values; write __init__(self, der, fleet_size)"
        return
    rest = [each for each in signature.parameters.values() if each.name not in placed]
    named = {each.name: each for each in rest if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)}
    takes_any, given = any(each.kind == each.VAR_KEYWORD for each in rest), _params(control, der)
    for key in given:
        if key in placed or not (takes_any or key in named):
            table = f"der[{der.name}]" if key in (der.params or {}) else "control"
            remedy = suggest(key, named) if named else "remove it, or add it to __init__"
            yield f"{table}.params.{key}: {name} takes no such parameter; {remedy}"
    for key, parameter in named.items():
        if parameter.default is parameter.empty and key not in given:
            yield f"control.params.{key}: missing, and {name} has no default for it; add it"


class Plugin(Law):
    def __init__(
        self, configs: Sequence[AgentConfig], members: Sequence[int], inbox: Inbox, engine: Engine
    ) -> None:
        self._configs, self._members, self._inbox = configs, members, inbox
        self._observer = Observer(configs, inbox)
        kinds = {name: find(name) for name in {config.controller for config in configs}}
        self._own = [
            self._call(
                n,
                functools.partial(kinds[own.controller], **_params(own.control, own.der)),
                own.der,
                own.fleet_size,
            )
            for n, own in enumerate(configs)
        ]
        self._guards = {
            n: Escort(config)
            for n, config in enumerate(configs)
            if getattr(kinds[config.controller], "guarded", False) is True
        }

    def _call(self, n: int, function: Any, *arguments: Any) -> Any:
        try:
            return function(*arguments)
        except Exception as error:
            raise RunError(
                f"the controller of {self._configs[n].der.name} raised {plugins.describe(error)}"
            ) from error

    def step(self) -> None:
        seats = self._inbox.seats
        for n, i in enumerate(self._members):
            if seats["status"][i].steer:
                answer, plan = self._call(n, self._own[n].step, self._observer.look(n, i)), seats["plan"][i]
                setpoints = self._setpoints(n, answer)
                if n in self._guards:
                    setpoints = self._guards[n].allow(setpoints, seats["status"][i], seats["device"][i])
                for name, value in zip(_SETPOINTS, setpoints, strict=True):
                    setattr(plan, name, value)

    def _setpoints(self, n: int, answer: Any) -> list[float]:
        try:
            values = np.broadcast_to(np.asarray(answer, float), (3, 2)).ravel().tolist()
            if np.shape(answer)[-1:] == (2,) and all(math.isfinite(v) and abs(v) <= 1e12 for v in values):
                return values
        except (TypeError, ValueError):
            pass
        name = self._configs[n].der.name
        raise RunError(
            f"the controller of {name} returned {answer!r}; return one or three finite (p, q) pairs"
        )

    def snapshot(self, n: int) -> Any:
        import msgpack

        own = self._own[n]
        state = self._call(n, lambda: msgpack.packb(own.get_state())) if hasattr(own, "get_state") else None
        return {"own": state, "guard": self._guards[n].snapshot()} if n in self._guards else state

    def restore(self, n: int, state: Any) -> None:
        import msgpack

        if isinstance(state, dict):
            if n in self._guards:
                self._guards[n].restore(state["guard"])
            state = state["own"]
        if state is not None:
            self._call(n, lambda: self._own[n].set_state(msgpack.unpackb(state, strict_map_key=False)))


_SETPOINTS = ("p_plus_kw", "q_plus_kvar", "p_minus_kw", "q_minus_kvar", "p_kw", "q_kvar")
