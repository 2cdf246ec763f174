"""All the regulators and switched capacitors of a model, and the columns that record them."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from grid_sim.backends.opendss.capacitors import Bank
from grid_sim.backends.opendss.engine import Engine
from grid_sim.backends.opendss.network import Network
from grid_sim.backends.opendss.regulators import Regulator
from grid_sim.solver.power_flow import Complex


class Controls:
    def __init__(self, engine: Engine, network: Network, names: list[str], notes: list[str]) -> None:
        found: dict[str, Regulator | Bank] = {}
        for name in names:
            try:
                control = (Regulator if name.startswith("Reg") else Bank)(engine, network, name)
            except KeyError:
                notes.append(f"{name} watches no line, transformer or bus in service, so it does not act")
            else:
                if found.setdefault(control.column, control) is not control:
                    notes.append(f"{name} is the second control of {control.part.name}, so it does not act")
        self._all = list(found.values())
        self._totals = dict.fromkeys((Regulator.total, Bank.total), 0)
        self.parts = [control.part.name for control in self._all]
        self.columns = [*self._totals, *found]

    def take_over(self) -> None:
        """Go on from where the engine's own controls have left things."""
        for control in self._all:
            control.read()
            control.write()  # the engine prints a tap rounded, and a resumed run must meet the same one

    def readings(self) -> list[int]:
        return [*self._totals.values(), *(control.position for control in self._all)]

    def step(self, time_s: float, v: Complex) -> list[str]:
        """Returns the parts that have changed."""
        moved = []
        for control in self._all:
            if steps := control.act(time_s, v):
                control.write()
                self._totals[control.total] += steps
                moved.append(control.part.name)
        return moved

    def waiting(self) -> bool:
        return any(control.waiting() for control in self._all)

    def snapshot(self) -> dict[str, Any]:
        return self._totals | {control.column: dataclasses.asdict(control.state) for control in self._all}

    def restore(self, state: Mapping[str, Any]) -> None:
        self._totals = {name: state.get(name, count) for name, count in self._totals.items()}
        for control in self._all:
            control.state = dataclasses.replace(control.state, **state.get(control.column, {}))
            control.write()
