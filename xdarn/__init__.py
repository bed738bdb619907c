"""Ensemble data assimilation on xarray, with residual nudging."""

from __future__ import annotations

from importlib import import_module
from typing import Any

from xdarn.errors import InputError, XdarnWarning
from xdarn.version import __version__

# Each public name and the module that defines it. They load on first use, so importing xdarn is instant.
_HOMES = {
    # files
    "open_ensemble": "xdarn.io.ensemble",
    "inspect_files": "xdarn.io.inspection",
    # observations
    "open_observations": "xdarn.io.observations",
    "superob": "xdarn.data.thinning",
    "thin": "xdarn.data.thinning",
    # filters
    "Filter": "xdarn.filters.base",
    "Transform": "xdarn.filters.departures",
    "Analysis": "xdarn.filters.analysis",
    "ETKF": "xdarn.filters.kalman",
    "DEnKF": "xdarn.filters.kalman",
    "EnKF": "xdarn.filters.kalman",
    "LETKF": "xdarn.filters.local",
    "EAKF": "xdarn.filters.local",
    "ETKFRN": "xdarn.filters.climatological",
    "EnOI": "xdarn.filters.climatological",
    "AdaptiveInflation": "xdarn.filters.inflation",
    "AdditiveInflation": "xdarn.filters.inflation",
    "ResidualNudging": "xdarn.filters.nudging",
    "ResidualProjection": "xdarn.filters.nudging",
    # models and climatologies
    "archive_climatology": "xdarn.experiments.archive_climatology",
    "draw_ensemble": "xdarn.experiments.climatology",
    "model_climatology": "xdarn.experiments.climatology",
    # experiments
    "Network": "xdarn.experiments.network",
    "Run": "xdarn.experiments.run",
    "Twin": "xdarn.experiments.twin",
    "cycle": "xdarn.experiments.cycling",
    "open_sweep": "xdarn.experiments.sweeping",
    "sweep": "xdarn.experiments.sweeping",
    # reports
    "write_report": "xdarn.report.page",
}
_MODULES = {
    "models": "xdarn.models",
    "plot": "xdarn.plot",
    "scores": "xdarn.diagnostics",
    "theory": "xdarn.core.theory",
}

__all__ = ["InputError", "XdarnWarning", "__version__"]
__all__ += [*_HOMES, *_MODULES]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(_MODULES[name])
    if name in _HOMES:
        return getattr(import_module(_HOMES[name]), name)
    raise AttributeError(f"module 'xdarn' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
