"""When the compiled kernels are used, and that the plain functions give the same analyses when they fail."""

import pickle
import subprocess
import sys
import warnings
from pathlib import Path

import pytest
import xarray as xr
from local_reference import plane
from problems import MAY_BE_LOST, basin, ring

import xdarn
from xdarn.core import fallback
from xdarn.core.neighbours import Neighbours
from xdarn.errors import XdarnWarning

pytestmark = MAY_BE_LOST

# Code that makes the kernels fail: when they are imported, and when they are compiled.
BREAKAGES = {
    "import": "import numba.extending; numba.njit(lambda: 0)(); del numba.extending.type_callable",
    "compile": "from xdarn.core.simd import lanes; del lanes._widen, lanes._reinterpret",
}


def on_sphere(data):
    """Return the basin, moved over the date line and close to the pole."""
    lon = (data.x.dims, 160 + 1.5 * data.x.values, {"units": "degrees_east"})
    lat = (data.y.dims, 65 + data.y.values, {"units": "degrees_north"})
    assign = data.assign_coords if "x" in data.dims else data.assign
    return assign(x=lon, y=lat).rename(x="lon", y="lat")


def analyses():
    """Return an analysis by every user of the kernels, on every geometry. The first runs on dask."""
    periodic = ring(bias=3.0, spread=0.2)
    *states, table = basin(count=300, bias=3.0)
    flat = [*(state.astype(float) for state in states), table]

    results = {}
    for name, (ensemble, climatology, observations), radii in [
        ("plane", flat, (3.0,)),
        ("vertical", flat, (3.0, 25.0)),
        ("sphere", map(on_sphere, flat), ("250 km",)),
        ("periodic", (periodic.ensemble, periodic.climatology, periodic.observations), (8.0,)),
    ]:
        nudging = xdarn.ResidualNudging(climatology)
        adaptive = xdarn.LETKF(*radii, inflation=xdarn.AdaptiveInflation())
        for kind, filter, prior in [
            ("letkf", xdarn.LETKF(*radii), ensemble.chunk(x=15) if name == "plane" else ensemble),
            ("eakf", xdarn.EAKF(*radii), ensemble),
            ("enoi", xdarn.EnOI(climatology, *radii), ensemble.isel(member=0, drop=True)),
            ("adaptive", adaptive, ensemble),
            ("nudged", xdarn.LETKF(*radii, nudging=nudging), ensemble),
        ]:
            results[name, kind] = filter.assimilate(prior, observations).ensemble.compute()
    return results


@pytest.fixture(scope="module")
def healthy():
    results = analyses()
    for name in "plane", "vertical", "sphere", "periodic":
        assert not any(results[name, kind].equals(results[name, "letkf"]) for kind in ("adaptive", "nudged"))
    return results


@pytest.mark.parametrize("breakage", BREAKAGES)
def test_broken_kernels_give_the_same_analyses_and_one_warning(breakage, healthy, tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    here = Path(__file__).parent
    script = (
        f"{BREAKAGES[breakage]}\n"
        f"import pickle, sys; sys.path[:0] = {[str(here), str(here.parent)]}\n"
        "from xdarn.core.fallback import always_compile; always_compile()\n"
        "from test_fallback import analyses; pickle.dump(analyses(), sys.stdout.buffer)"
    )
    run = subprocess.run([sys.executable, "-W", "always", "-c", script], capture_output=True)
    assert run.returncode == 0, run.stderr.decode()
    others = run.stderr.count(b"XdarnWarning") - run.stderr.count(b"bears no relation")
    assert others == run.stderr.count(b"XdarnWarning: the vector kernels") == 1
    for key, result in pickle.loads(run.stdout).items():
        xr.testing.assert_allclose(result, healthy[key], rtol=0, atol=1e-9)


def test_a_kernel_that_first_fails_in_a_dask_task_loses_nothing(kernels_failed, monkeypatch):
    from xdarn.core.simd import lanes, letkf_direct

    ensemble, _, observations = basin()
    letkf = xdarn.LETKF(4, precision="double")  # as the plain path is
    expected = letkf.assimilate(ensemble, observations).ensemble
    monkeypatch.setattr(
        letkf_direct, "_solve_by_tridiagonal", lanes.kernel(lambda *arguments: arguments.missing)
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", XdarnWarning)
        result = letkf.assimilate(ensemble.chunk(x=8), observations).ensemble.compute()
    assert sum("vector kernels" in str(warning.message) for warning in caught) == 1
    xr.testing.assert_allclose(result, expected, rtol=0, atol=1e-6)


def test_a_callers_error_does_not_count_against_the_kernels(kernels_failed):
    with pytest.raises(TypeError):
        Neighbours(plane([0, 1, 2]), plane([0, 1]), 1.0).largest_taper(plenty=1)
    assert not kernels_failed.locked()


def test_the_kernels_import_nothing_else_from_the_package():
    for path in Path(fallback.__file__).with_name("simd").glob("*.py"):
        text = path.read_text()
        assert text.count("from xdarn") == text.count("from xdarn.core.simd")
        assert "import xdarn" not in text


def test_a_small_analysis_compiles_nothing_until_much_work_is_expected(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    script = f"""
import sys; sys.path[:0] = [{str(Path(__file__).parents[1])!r}]
import numpy as np, pathlib, xdarn
from problems import basin
from xdarn.core import fallback, members
cached = lambda: any(pathlib.Path({str(tmp_path)!r}).rglob("*.nbi"))
ensemble, climatology, observations = basin()
for filter in xdarn.LETKF(4, nudging=xdarn.ResidualNudging(climatology)), xdarn.EAKF(4), xdarn.EAKF():
    filter.assimilate(ensemble, observations)
assert not cached()
fallback.expect_analysis(10**6, 40, 1000)
members.split(np.ones((2, 2)))
assert cached()
"""
    run = subprocess.run([sys.executable, "-W", "error::UserWarning", "-c", script], capture_output=True)
    assert run.returncode == 0, run.stderr.decode()


def test_a_run_always_uses_the_kernels(monkeypatch):
    monkeypatch.setattr(fallback, "_plain_seconds", 0.1)
    monkeypatch.setattr(fallback, "_uncached_kernels", {"letkf_direct.solve"})
    monkeypatch.setattr("xdarn.core.letkf.update_by_svd", None)
    xdarn.Twin(xdarn.LETKF(8), xdarn.models.Lorenz96(), members=10, cycles=2).run()
