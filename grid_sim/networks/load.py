"""From what the user wrote under `grid.network` to a checked network."""

import pandapower as pp

from grid_sim.networks.named import build_named
from grid_sim.networks.quiet import quiet


def load_network(source: str) -> tuple[pp.pandapowerNet, list[str]]:
    """A fresh network, and notes on what the import ignored or converted."""
    with quiet():
        return build_named(source.strip()), []
