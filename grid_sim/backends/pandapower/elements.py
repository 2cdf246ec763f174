"""Which rows of a pandapower network a scenario means: its DERs' buses, its head and its events' elements."""

from collections import Counter
from typing import Any

import numpy as np
import pandapower
import pandas as pd

from grid_sim.backends.pandapower.networks import load_network
from gridseek_common.errors import InputError, collect, suggest
from gridseek_common.scenario.schema import Scenario
from gridseek_common.threads import LIBRARIES

EVENT_TABLES = ("line", "switch", "trafo", "load")


def runpp(net: Any) -> bool:
    """pandapower's own power flow; False if it does not converge. Its numba path takes seconds to start."""
    try:
        with LIBRARIES, np.errstate(all="ignore"):  # a power flow that diverges overflows
            pandapower.runpp(net, numba=False, lightsim2grid=False, max_iteration=30)
    except pandapower.LoadflowNotConverged:
        return False
    return bool(net.converged)


def names_of(table: Any) -> list[str]:
    """The name of each row, or "" where it has none."""
    names = table["name"] if "name" in table else [None] * len(table)
    whole = [int(name) if isinstance(name, float) and name.is_integer() else name for name in names]
    return ["" if pd.isna(name) else str(name) for name in whole]


class Elements:
    def __init__(self, scenario: Scenario, problems: list[str], loaded: Any = None) -> None:
        """Raises if there is no network to speak of; other problems go to `problems`.

        `loaded` is what `load_network` has given for this scenario, if it was called already.
        """
        self.notes: list[str]
        self.net, self.notes = loaded or load_network(scenario.grid.network)
        net = self.net
        self._by_name: dict[str, dict[str, list[int]]] = {}
        self.buses = net.bus.index[net.bus.in_service.astype(bool)].to_numpy()
        names = names_of(net.bus.loc[self.buses])
        self.labels = (
            names if all(names) and len(set(names)) == len(names) else [str(bus) for bus in self.buses]
        )
        self.position = {int(bus): at for at, bus in enumerate(self.buses)}
        self.head: list[int] = []
        with collect(problems):
            self.head = self._head(scenario.grid.head)
        self.der_buses: list[int] = []
        for der in scenario.der:
            with collect(problems):
                self.der_buses.append(self._bus(der.bus, f"der[{der.name}].bus"))
        sources = set(net.ext_grid.bus[net.ext_grid.in_service.astype(bool)])
        self.scored = np.array([at for bus, at in self.position.items() if bus not in sources], np.int64)
        self.metered = self.scored
        if scenario.control.buses is not None:
            with collect(problems):
                chosen = [self.position[self._bus(bus, "control.buses")] for bus in scenario.control.buses]
                self.metered = np.unique(np.array(chosen, np.int64))
        for number, event in enumerate(scenario.event):
            for table in EVENT_TABLES:
                if getattr(event, table) is not None:
                    with collect(problems):
                        self.find(table, getattr(event, table), f"event[{number}].{table}")

    def find(self, table: str, key: int | str, field: str) -> int:
        """The index of a row, given as that index or by its name."""
        rows = self.net[table]
        if table not in self._by_name:
            self._by_name[table] = {}
            for index, name in zip(rows.index, names_of(rows), strict=True):
                self._by_name[table].setdefault(name, []).append(int(index))
        by_name = self._by_name[table]
        if isinstance(key, int):
            if key in rows.index:
                return key
            hint = (
                f'for the {table} of that name write "{key}"'
                if str(key) in by_name
                else suggest(key, rows.index)
            )
            raise InputError(f"{field}: the network has no {table} with index {key}; {hint}")
        matches = by_name.get(key, []) if key else []
        if len(matches) > 1:
            raise InputError(f"{field}: {key!r} names the {table} rows {matches[:8]}; give one index instead")
        if not matches:
            by_index = key.isdecimal() and int(key) in rows.index
            hint = (
                f"for index {key} leave out the quotes" if by_index else suggest(key, filter(None, by_name))
            )
            raise InputError(f"{field}: the network has no {table} named {key!r}; {hint}")
        return matches[0]

    def _bus(self, key: int | str, field: str) -> int:
        bus = self.find("bus", key, field)
        if bus not in self.position:
            raise InputError(f"{field}: bus {key!r} is out of service; choose another")
        return bus

    def _head(self, keys: list[int | str] | None) -> list[int]:
        grids = self.net.ext_grid
        live = grids.index[grids.in_service.astype(bool) & grids.bus.isin(self.buses)].tolist()
        if not live:
            raise InputError("grid.network: it has no external grid in service; add one at the feeder's head")
        if keys is None and len(live) > 1:
            raise InputError(
                f"grid.head: the network has {len(live)} external grids; say which are the head, "
                f"as in head = {live} or head = [{live[0]}]"
            )
        head = live if keys is None else [self.find("ext_grid", key, "grid.head") for key in keys]
        if set(head) - set(live) or max(Counter(head).values()) > 1:
            raise InputError(
                f"grid.head: list external grids that are in service, each once; they are {live}"
            )
        return head
