"""What a run carries from one cycle to the next: the spread of parameters, and networks that repeat."""

import numpy as np
import pytest
import xarray as xr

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


def twin(parameters):
    filter = xdarn.LETKF(8, parameters=parameters, transforms={"forcing": (0, None)})
    return xdarn.Twin(filter, MODEL, cycles=12, burn_in=0)


def test_a_run_with_parameters_resumes_to_the_same_bits(tmp_path, monkeypatch):
    estimating, add = twin(["forcing"]), Batch.add

    def interrupted(batch, k, *given):
        if k == 7:
            raise KeyboardInterrupt
        add(batch, k, *given)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Batch, "add", interrupted)
        estimating.run(output=tmp_path)
    assert xdarn.Run.open(tmp_path).mean.sizes["time"] == 7
    resumed, whole = estimating.run(output=tmp_path), estimating.run()
    for part in ("mean", "spread", "diagnostics"):
        xr.testing.assert_equal(getattr(resumed, part), getattr(whole, part))


@pytest.mark.parametrize(
    "text, given", [('["forcing"]', ["forcing"]), ("{ forcing = 0.3 }", {"forcing": 0.3})]
)
def test_toml_gives_parameters_and_transforms_as_python_does(text, given, tmp_path):
    (tmp_path / "twin.toml").write_text(TOML % text)
    xr.testing.assert_equal(Experiment(tmp_path / "twin.toml").run().mean, twin(given).run().mean)


def test_a_function_that_differs_by_row_does_so_where_the_network_repeats():
    class Gained(xdarn.Operator):
        def stencil(self, grid, observations):
            gain = observations["gain"].values
            return xdarn.Stencil(grid.interpolation(observations).weights, lambda rows, x: gain[rows] * x**3)

    climatology = xdarn.model_climatology(MODEL, 200)
    filter = xdarn.LETKF(8, hybrid_weight=0.5, nudging=xdarn.ResidualNudging(climatology, 1e3))
    state, time = xdarn.draw_ensemble(climatology, 10), np.repeat([1.0, 2.0], 10)
    columns = {"time": time, "gain": 0.1 * time**2, "site": np.tile(np.arange(0, 40, 4), 2)}
    columns |= {"value": np.full(20, 3.0), "error_std": np.full(20, 2.0)}
    seen = xr.Dataset({name: ("obs", column) for name, column in columns.items()})
    run = xdarn.cycle(filter, lambda members, *_: members, state, seen, 0.0, operator=Gained())
    for rows in (slice(10), slice(10, 20)):
        state = filter.assimilate(state, seen.isel(obs=rows).drop_vars("time"), operator=Gained()).ensemble
    np.testing.assert_allclose(run.ensemble.x, state.x, atol=1e-9)
