"""Pictures of results. Each function draws on the axes it is given, or on new ones, and returns them."""

from xdarn.plot.series import error_and_spread, gamma, residual_norms

__all__ = ["error_and_spread", "gamma", "residual_norms"]
