import numpy as np
import xarray as xr
from distributed import Client

import xdarn
from xdarn.estimation import cross_validation
from xdarn.grids import interpolation
from xdarn.observations import sanity_checks


def test_locating_and_leaving_out_in_blocks_change_nothing(monkeypatch):
    rng, (j, i) = np.random.default_rng(0), np.mgrid[:12, :14]
    grid = {"lat": (("j", "i"), 40 + j + 0.1 * i), "lon": (("j", "i"), 5 + i - 0.1 * j)}
    prior = xr.Dataset({"t": (("member", "j", "i"), rng.normal(size=(6, 12, 14)))}, grid)
    columns = {"lat": rng.uniform(39, 53, 90), "lon": rng.uniform(4, 19, 90), "value": rng.normal(size=90)}
    seen = xr.Dataset({name: ("obs", values) for name, values in columns.items()}).assign(error_std=1.0)
    letkf = xdarn.LETKF("auto", errors="learnt")
    expected = letkf.assimilate(prior, seen).diagnostics
    monkeypatch.setattr(interpolation, "_ROWS_AT_ONCE", 40)
    monkeypatch.setattr(interpolation, "_WORTH_SENDING", 0)
    monkeypatch.setattr(sanity_checks, "misplacements", lambda *_: [])  # whose samples fit in a real batch
    monkeypatch.setattr(cross_validation, "_ROWS_PER_TASK", 25)
    xr.testing.assert_allclose(letkf.assimilate(prior, seen).diagnostics, expected)
    options = {"n_workers": 1, "processes": False, "host": "127.0.0.1", "protocol": "tcp://"}
    with Client(**options, silence_logs=50, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}) as client:
        xr.testing.assert_allclose(letkf.assimilate(prior, seen).diagnostics, expected)
        assert client.cluster.scheduler.n_tasks > 5
