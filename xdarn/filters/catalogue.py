"""The names that filters go by in flags and TOML."""

from __future__ import annotations

from xdarn.filters.base import Filter
from xdarn.filters.climatological import ETKFRN, EnOI
from xdarn.filters.kalman import ETKF, DEnKF, EnKF
from xdarn.filters.local import EAKF, LETKF
from xdarn.filters.particle import ParticleFilter

FILTERS: dict[str, type[Filter]] = {
    "etkf": ETKF,
    "etkf-rn": ETKFRN,
    "letkf": LETKF,
    "eakf": EAKF,
    "enkf": EnKF,
    "denkf": DEnKF,
    "enoi": EnOI,
    "particle": ParticleFilter,
}
