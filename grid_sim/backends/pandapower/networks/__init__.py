"""Networks from files and by name, as pandapower models."""

from grid_sim.backends.pandapower.networks.drawing import branches, bus_positions
from grid_sim.backends.pandapower.networks.json_writer import network_to_json
from grid_sim.backends.pandapower.networks.load import load_network
from grid_sim.backends.pandapower.networks.profiles import first_day, own_profiles, own_sun

__all__ = [
    "branches",
    "bus_positions",
    "first_day",
    "load_network",
    "network_to_json",
    "own_profiles",
    "own_sun",
]
