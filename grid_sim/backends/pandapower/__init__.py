"""Balanced networks, read and checked by pandapower."""
