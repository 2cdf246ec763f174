"""One PV inverter or battery: its probe, its primal and dual variables, its controller."""
