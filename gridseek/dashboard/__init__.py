"""A live, read-only view of a result folder. It shares nothing with the run but the files."""

from gridseek.dashboard.server import serve

__all__ = ["serve"]
