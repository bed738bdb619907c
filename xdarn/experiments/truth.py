"""The truth of a twin experiment: one free run of the truth model.

States are flat: one vector holds all the variables side by side, in the order that a `Layout` describes.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xdarn.cycling.clock import Clock
from xdarn.cycling.forecast import forecaster_for
from xdarn.state.layout import Layout


class TruthRun:
    """Runs the truth model window by window, and gives its states in the variables of the ensemble.

    The truth model may have more variables than the ensemble, such as the fast ones of two-scale Lorenz-96.

    Parameters
    ----------
    model, start
        The truth model, and its state at time 0 as an ensemble of one member.
    ensemble_layout
        The order of the values in the states that `advance` returns.
    constants
        The true values of the model's constants that the ensemble holds as parameters.
    window
        The time between analyses.
    record_every_step
        Whether to give the state at each model step, and not only at the end of each window.
    error_std, rng
        The size and the source of the noise that is added after each window.
    """

    def __init__(
        self,
        model: Any,
        start: xr.Dataset,
        *,
        ensemble_layout: Layout,
        constants: Mapping[str, float],
        window: float,
        record_every_step: bool,
        error_std: float,
        rng: np.random.Generator,
    ) -> None:
        self._model = model
        self._error_std = error_std
        self._rng = rng

        layout = Layout(start)
        #: The number of values in the truth model's own state.
        self.size = layout.size

        # The constants are appended to each state, and the ensemble's values are then picked from that.
        self._constants = np.array(list(constants.values()))
        extended = Layout(start.assign({name: ("member", [value]) for name, value in constants.items()}))
        ensemble_layout.arrays(extended.template)  # raises if the truth lacks a variable of the ensemble
        positions = np.arange(extended.size)
        self._ensemble_positions = np.concatenate(
            [positions[extended.variables[name].span] for name in ensemble_layout.variables]
        )

        self._forecaster = forecaster_for(model, layout, Clock(0.0))
        self._state = self._forecaster.to_working_form(start)
        #: Whether the model is built in, and its state is a (1, value) matrix rather than a Dataset.
        self.runs_on_arrays = isinstance(self._state, np.ndarray)
        self._steps_per_window = round(window / model.step) if self.runs_on_arrays else 0
        self.records_per_window = self._steps_per_window if record_every_step else 1

    def advance(self, window_edges: np.ndarray) -> np.ndarray:
        """Run over the windows between successive times, and return the states as (window, record, value).

        The last record of each window is at its end. A built-in model without noise does all the windows in
        one call. For Lorenz-96 that is about 30 times as fast, which saves 2% of a twin with the ETKF.
        """
        windows = len(window_edges) - 1
        if self.runs_on_arrays and not self._error_std:
            records = self._advance_built_in(window_edges[0], windows)
        else:
            edges = window_edges.tolist()
            records = np.concatenate(
                [self._advance_one_window(edges[k], edges[k + 1]) for k in range(windows)]
            )

        if len(self._constants):
            records = np.hstack([records, np.tile(self._constants, (len(records), 1))])
        return records[:, self._ensemble_positions].reshape(windows, self.records_per_window, -1)

    def _advance_built_in(self, start: float, windows: int) -> np.ndarray:
        """Run a built-in model over some windows, and return (record, value)."""
        steps = windows * self._steps_per_window
        steps_per_record = self._steps_per_window // self.records_per_window
        trajectory = self._model.trajectory(self._state, start, steps, steps_per_record)
        self._state = trajectory[-1]
        return trajectory[:, 0]

    def _advance_one_window(self, start: float, stop: float) -> np.ndarray:
        """Run any model over one window, add the model error at its end, and return (record, value)."""
        if self.runs_on_arrays:
            records = self._advance_built_in(start, 1)
        else:
            self._state = self._forecaster(self._state, start, stop)
            records = self._forecaster.flatten(self._state)

        if self._error_std:
            records[-1] += self._error_std * self._rng.standard_normal(self.size)
            if self.runs_on_arrays:
                self._state = records[-1:]
            else:
                self._state = self._forecaster.layout.unflatten(records, self._state)
        return records
