"""Charging sessions: from a table as it was published to the cars of each charger. See docs/devices.md."""
