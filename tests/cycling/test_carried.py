"""What a run carries from one cycle to the next: the spread of parameters, and networks that repeat."""

import numpy as np
import pytest
import xarray as xr
from experiment_cases import observation_table, persistence

import xdarn
from xdarn.cycling.batch import Batch
from xdarn.experiments.config import Experiment
from xdarn.models import Lorenz96

MODEL = Lorenz96()
TOML = """
[filter]
name = "letkf"
radius = 8
parameters = %s
transforms = { forcing = [0, inf] }
[model]
name = "lorenz96"
[twin]
cycles = 12
burn_in = 0
"""


def estimating_twin(parameters):
    """Return the experiment of `TOML`, in which the filter estimates the model's forcing."""
    filter = xdarn.LETKF(8, parameters=parameters, transforms={"forcing": (0, None)})
    return xdarn.Twin(filter, MODEL, cycles=12, burn_in=0)


def test_a_run_with_parameters_resumes_to_the_same_bits(tmp_path, monkeypatch):
    twin = estimating_twin(["forcing"])
    original_add = Batch.add

    def interrupted_add(batch, cycle, *arguments):
        if cycle == 7:
            raise KeyboardInterrupt
        original_add(batch, cycle, *arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Batch, "add", interrupted_add)
        twin.run(output=tmp_path)
    assert xdarn.Run.open(tmp_path).mean.sizes["time"] == 7

    resumed = twin.run(output=tmp_path)
    whole = twin.run()
    for name in ("mean", "spread", "diagnostics"):
        xr.testing.assert_equal(getattr(resumed, name), getattr(whole, name))


@pytest.mark.parametrize(
    ("text", "parameters"), [('["forcing"]', ["forcing"]), ("{ forcing = 0.3 }", {"forcing": 0.3})]
)
def test_toml_gives_parameters_and_transforms_as_python_does(text, parameters, tmp_path):
    (tmp_path / "twin.toml").write_text(TOML % text)
    from_toml = Experiment(tmp_path / "twin.toml").run()
    xr.testing.assert_equal(from_toml.mean, estimating_twin(parameters).run().mean)


def test_a_function_that_differs_by_row_does_so_where_the_network_repeats():
    class CubeWithGain(xdarn.Operator):
        def stencil(self, grid, observations):
            gain = observations["gain"].values
            return xdarn.Stencil(grid.interpolation(observations).weights, lambda rows, x: gain[rows] * x**3)

    climatology = xdarn.model_climatology(MODEL, 200)
    filter = xdarn.LETKF(8, hybrid_weight=0.5, nudging=xdarn.ResidualNudging(climatology, 1e3))
    state = xdarn.draw_ensemble(climatology, 10)

    # The same ten sites at two times, but with another gain.
    time = np.repeat([1.0, 2.0], 10)
    observed = observation_table(
        time=time,
        gain=0.1 * time**2,
        site=np.tile(np.arange(0, 40, 4), 2),
        value=np.full(20, 3.0),
        error_std=np.full(20, 2.0),
    )
    run = xdarn.cycle(filter, persistence, state, observed, start=0.0, operator=CubeWithGain())

    for rows in (slice(10), slice(10, 20)):
        at_one_time = observed.isel(obs=rows).drop_vars("time")
        state = filter.assimilate(state, at_one_time, operator=CubeWithGain()).ensemble
    np.testing.assert_allclose(run.ensemble.x, state.x, atol=1e-9)
