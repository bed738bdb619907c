"""Where the state lies."""

from xdarn.data.roles import coordinate_names

__all__ = ["coordinate_names"]
