from grid_sim.tables.source import listing, span  # noqa: F401
