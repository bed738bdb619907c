"""The numerical experiment of Luo and Hoteit (2013), doi:10.1175/MWR-D-13-00067.1, as a sweep.

It compares the plain ETKF on Lorenz-96 with the ETKF with residual nudging (`ETKFRN`), for several values of
that filter's coefficient c. `xdarn reproduce` runs it.
"""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from xdarn.climatology.model_run import model_climatology
from xdarn.errors import XdarnWarning
from xdarn.experiments.combinations import Combinations
from xdarn.experiments.network import Network
from xdarn.experiments.sweeping import Sweep
from xdarn.experiments.twin import Twin
from xdarn.filters.climatological import ETKFRN
from xdarn.filters.kalman import ETKF
from xdarn.io.netcdf import write_datasets
from xdarn.models import Lorenz96


class _PaperCase(NamedTuple):
    """One row of the paper's table."""

    #: The setting of `ETKFRN`; None for the plain ETKF.
    c: float | str | None
    #: The time-mean RMSEs that the paper prints.
    rmse_background: float
    rmse_analysis: float


_CASES = {
    "ETKF": _PaperCase(c=None, rmse_background=4.3148, rmse_analysis=4.2645),
    "c=0": _PaperCase(c=0.0, rmse_background=1.8252, rmse_analysis=1.6953),
    "c=1": _PaperCase(c=1.0, rmse_background=2.4095, rmse_analysis=2.2764),
    "c=random": _PaperCase(c="random", rmse_background=2.2182, rmse_analysis=2.0894),
    "c=2.5": _PaperCase(c=2.5, rmse_background=2.6857, rmse_analysis=2.5679),
    "c=-0.005": _PaperCase(c=-0.005, rmse_background=2.0394, rmse_analysis=1.9054),
}
#: The upper bound on the residual norm: beta_upper sqrt(p), for p = 20 observations.
_UPPER_BOUND = 2 * math.sqrt(20)
_STEPS_PER_CYCLE = 4

#: The files that `reproduce` writes.
TABLE_FILE = "table1.nc"
FIGURE_FILE = "figure1.png"
_FIGURE_DATA_FILE = "figure1.nc"
#: The diagnostics that the figure shows.
_FIGURE_SERIES = (
    "residual_norm_background",
    "residual_norm_analysis",
    "residual_bound_lower",
    "residual_bound_upper",
)


def _paper_twins() -> dict[str, Twin]:
    """Return each case: Lorenz-96 for 1,000 steps, 20 members, every other site observed every 4 steps."""
    model = Lorenz96()
    climatology = model_climatology(model, steps=100_000)
    plain = Twin(
        ETKF(), model, window=0.2, network=Network(fraction=0.5), climatology=climatology, average="steps"
    )

    twins = {}
    for name, case in _CASES.items():
        if case.c is None:
            twins[name] = plain
        else:
            twins[name] = replace(plain, filter=ETKFRN(climatology, beta_upper=2.0, c=case.c))
    return twins


def reproduce(
    seeds: int,
    output: str | os.PathLike[str],
    draw: Callable[[xr.Dataset, Path], None],
    overwrite: bool = False,
    workers: int | None = None,
) -> xr.Dataset:
    """Run every case for `seeds` seeds, write the results to the folder `output`, and return the sweep.

    The folder also gets the first seed's residual norms, and the figure that `draw` makes of them.
    """
    twins = _paper_twins()
    cases = {name: {"filter": twin.filter} for name, twin in twins.items()}
    combinations = Combinations(twins["ETKF"], {"case": cases}, seeds)

    with warnings.catch_warnings():
        # Broken bounds and overflows are what two of the cases are there to show, and the table counts them.
        warnings.simplefilter("ignore", XdarnWarning)
        norms = _residual_norms(twins, seed=0)
        extra_files: dict[str, Callable[[Path], None]] = {
            _FIGURE_DATA_FILE: lambda path: write_datasets({path: norms}),
            FIGURE_FILE: partial(draw, norms),
        }
        sweep = Sweep(combinations, file_name=TABLE_FILE, reference_bound=_UPPER_BOUND)
        return sweep.run(output, overwrite, workers, extra_files)


def _residual_norms(twins: Mapping[str, Twin], seed: int) -> xr.Dataset:
    """Return the residual norms and their bounds on (case, step). They are NaN from an overflow onwards."""
    cycles = twins["ETKF"].cycles
    series = {name: np.full((len(twins), cycles), np.nan) for name in _FIGURE_SERIES}
    series["residual_bound_upper"][:] = _UPPER_BOUND  # for the plain ETKF, which has none of its own

    for row, twin in enumerate(twins.values()):
        diagnostics = twin.run(seed).diagnostics
        for name, values in series.items():
            if name in diagnostics.data_vars:
                values[row, : diagnostics.sizes["time"]] = diagnostics[name].values

    variables = {
        name: (("case", "step"), values, {"long_name": name.replace("_", " "), "units": "1"})
        for name, values in series.items()
    }
    steps = _STEPS_PER_CYCLE * np.arange(1, cycles + 1)
    coords = {"case": list(twins), "step": ("step", steps, {"long_name": "model step"})}
    attrs = {"title": "Residual norms in the experiment of Luo and Hoteit (2013)", "seed": seed}
    return xr.Dataset(variables, coords, attrs)


def comparison_table(result: xr.Dataset) -> str:
    """Return, as text, the medians and ranges of the sweep `result` beside the values in the paper."""
    over_steps = [["case", "background", "range", "paper", "analysis", "range", "paper", "overflows"]]
    at_analyses = [["case", "background", "analysis", "above upper", "below lower"]]
    for name, case in _CASES.items():
        runs = result.sel(case=name)
        over_steps.append(
            [
                name,
                _median_text(runs["rmse_background"]),
                _range_text(runs["rmse_background"]),
                f"{case.rmse_background:.2f}",
                _median_text(runs["rmse_analysis"]),
                _range_text(runs["rmse_analysis"]),
                f"{case.rmse_analysis:.2f}",
                f"{int(runs.diverged.sum())} of {runs.sizes['seed']}",
            ]
        )
        at_analyses.append(
            [
                name,
                _median_text(runs["rmse_background_at_analyses"]),
                _median_text(runs["rmse_analysis_at_analyses"]),
                str(int(runs.upper_violations.sum())),
                str(int(runs.lower_violations.sum())),
            ]
        )

    lines = [
        "RMSE over all 1,000 model steps, as in the paper (median and range, overflows aside)",
        *_aligned_lines(over_steps),
        "",
        "RMSE at the 250 analysis times alone (median), and analyses outside the bounds (all seeds)",
        *_aligned_lines(at_analyses),
        "The plain ETKF aims at no bound; it is counted against the others' upper one, 2 sqrt(20).",
    ]
    return "\n".join(lines)


def _median_text(scores: xr.DataArray) -> str:
    finite = scores.values[np.isfinite(scores.values)]
    return f"{np.median(finite):.2f}" if len(finite) else "-"


def _range_text(scores: xr.DataArray) -> str:
    finite = scores.values[np.isfinite(scores.values)]
    return f"{finite.min():.2f}-{finite.max():.2f}" if len(finite) else "-"


def _aligned_lines(rows: list[list[str]]) -> list[str]:
    """Return a table as indented lines, with its first column flush left and the others flush right."""
    name_width, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = []
    for name, *cells in rows:
        padded = [cell.rjust(width) for cell, width in zip(cells, widths, strict=True)]
        lines.append("  " + "  ".join([name.ljust(name_width), *padded]))
    return lines
