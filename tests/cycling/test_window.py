"""What a `Window` shows to a user's own `Step`."""

import numpy as np
import pytest
import xarray as xr
from experiment_cases import assert_same_bits, ensemble, linear, observations, twin

import xdarn
from xdarn import ETKF, XdarnWarning
from xdarn.cycling import schedule


def recording_step():
    """Return the default step, and the list in which it records each window's observations."""
    shown = []

    class Recording(xdarn.Step):
        def advance(self, window, ensemble, carried):
            shown.append(window.observations)
            return super().advance(window, ensemble, carried)

    return Recording(), shown


@pytest.mark.parametrize("leg_rows", [3, 1000])
def test_a_window_shows_the_observations_since_the_previous_analysis(leg_rows, monkeypatch):
    monkeypatch.setattr(schedule, "LEG_ROWS", leg_rows)
    table = observations([5, 1, 8, 4, 2, 4]).assign(station=("obs", list("abcdef")))
    step, shown = recording_step()
    with pytest.warns(XdarnWarning, match="no observation is usable"):
        xdarn.cycle(ETKF(), linear, ensemble(), table, times=[2, 3, 8], step=step)

    for in_window, rows in zip(shown, [[1, 4], [], [0, 2, 3, 5]], strict=True):
        xr.testing.assert_equal(in_window[list(table)], table.isel(obs=rows))


def test_observations_in_no_window_are_not_shown():
    table = observations([-1, 1, 2, np.nan, 4, 9])
    step, shown = recording_step()
    with pytest.warns(XdarnWarning, match="4 of 6 observations"):
        xdarn.cycle(ETKF(), linear, ensemble(), table, times=[2, 4], window=0.5, step=step)
    assert [in_window.time.values.tolist() for in_window in shown] == [[2], [4]]


def test_a_twin_shows_its_synthetic_observations():
    step, shown = recording_step()
    run = twin(step=step).run()
    assert [in_window.sizes["obs"] for in_window in shown] == [6] * 12
    np.testing.assert_array_equal(xr.concat(shown, "obs").value, run.diagnostics.value)


def test_changing_what_is_shown_changes_no_analysis():
    class Overwriting(xdarn.Step):
        def advance(self, window, ensemble, carried):
            window.observations.value.values[:] = 100.0
            return super().advance(window, ensemble, carried)

    plain = xdarn.cycle(ETKF(), linear, ensemble(), observations())
    assert_same_bits(xdarn.cycle(ETKF(), linear, ensemble(), observations(), step=Overwriting()), plain)
