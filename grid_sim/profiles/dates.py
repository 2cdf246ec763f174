from grid_sim.tables.stamps import DAY_S  # noqa: F401
