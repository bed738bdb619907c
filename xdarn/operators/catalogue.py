"""The names by which the command line and TOML files choose an observation operator."""

from __future__ import annotations

from xdarn.operators.columns import AveragingKernel, ColumnIntegral, LayerMean
from xdarn.operators.interpolation import Interpolation
from xdarn.operators.time_mean import TimeMean

OPERATORS: dict[str, type] = {
    "interpolation": Interpolation,
    "layer-mean": LayerMean,
    "column-integral": ColumnIntegral,
    "averaging-kernel": AveragingKernel,
    "time-mean": TimeMean,
}
