"""Files of observations, in whatever form they come, as one Dataset on `obs`."""

from xdarn.io.observations.opening import observation_format, open_observations, prepare

__all__ = ["observation_format", "open_observations", "prepare"]
