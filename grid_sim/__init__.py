"""The physical world: feeder, profiles, devices, power flow, meters and recording."""
