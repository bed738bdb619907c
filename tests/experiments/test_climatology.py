"""Climatologies from model runs and from archives, against the moments of the states themselves."""

import json
import warnings

import dask
import iris_sample_data
import numpy as np
import pytest
import xarray as xr
from cf_check import assert_cf
from click.testing import CliRunner
from distributed import Client

import xdarn
from xdarn import InputError, XdarnWarning
from xdarn.cli import main
from xdarn.climatology import archive as archive_module
from xdarn.climatology.moments import Moments
from xdarn.models import Lorenz63, Lorenz96, Lorenz96TwoScale


def flat(dataset, dim="member"):
    """Return the variables on `dim` side by side, as one (dim, value) matrix."""
    fields = [
        dataset[name].transpose(dim, ...).values for name in dataset.data_vars if dim in dataset[name].dims
    ]
    return np.hstack([field.reshape(len(field), -1) for field in fields]).astype(float)


def assert_same_moments(members, states, tolerance=1e-10):
    """Assert equal means and covariances, in units of each value's standard deviation."""
    scale = states.std(axis=0)
    scale[scale == 0] = 1
    np.testing.assert_allclose(
        members.mean(axis=0) / scale, states.mean(axis=0) / scale, atol=tolerance, rtol=0
    )
    np.testing.assert_allclose(np.cov((members / scale).T), np.cov((states / scale).T), atol=tolerance)


def free_run(model, steps, segments, seed, every=1):
    """Return all the states that `model_climatology` samples with these arguments, as (state, value)."""
    seeds = np.random.SeedSequence(seed).spawn(segments)
    lengths = [len(part) for part in np.array_split(np.arange(steps // every), segments)]
    states = []
    for segment_seed, length in zip(seeds, lengths, strict=True):
        start = model.advance(model.flatten(model.initial(1, segment_seed)), 0, 500 * model.step)
        trajectory = model.trajectory(start, 0, length * every)
        states.append(trajectory[every - 1 :: every, 0])
    return np.vstack(states)


def make_archive(steps, cells, seed=0):
    """Return two variables, in units eight orders apart, with a steeply falling spectrum."""
    rng = np.random.default_rng(seed)
    modes = rng.standard_normal((steps, 30)) * 0.7 ** np.arange(30)
    fields = (modes @ rng.standard_normal((30, 3 * cells))).reshape(steps, 3, cells)
    return xr.Dataset(
        {
            "p": (
                ("time", "level", "x"),
                1e5 + 1e3 * fields[:, :2],
                {"units": "Pa", "long_name": "pressure"},
            ),
            "q": (("x", "time"), 1e-5 * fields[:, 2].T, {"units": "1", "long_name": "humidity"}),
            "depth": ("x", np.ones(cells), {"units": "m", "long_name": "depth"}),
        },
        {
            "time": xr.date_range("2000-01-01", periods=steps),
            "x": ("x", np.arange(cells, dtype=float), {"long_name": "x"}),
        },
    )


def run(*arguments):
    """Call `xdarn climatology`."""
    return CliRunner().invoke(main, ["climatology", *map(str, arguments)])


def test_merged_moments_keep_their_digits_under_a_huge_mean():
    small = np.random.default_rng(0).integers(-1000, 1000, (900, 5)) / 1024
    total = Moments.of(1e9 + small[:3])
    for piece in np.array_split(small[3:], 7):
        total = total.merge(Moments.of(1e9 + piece))
    np.testing.assert_allclose(total.factor.T @ total.factor / 899, np.cov(small.T), atol=1e-7)


def test_a_singular_covariance_and_a_constant_value_survive_compression():
    states = np.random.default_rng(0).standard_normal((50, 2)) @ [[1, 0, 1, 0], [0, 1, 1, 0]] + 0.1
    members = Moments.of(states).ensemble(5)
    assert_same_moments(members[:, :3], states[:, :3])
    assert (members[:, 3] == 0.1).all()


@pytest.mark.parametrize(
    ("model", "segments", "every"), [(Lorenz96(), 1, 1), (Lorenz63(), 5, 1), (Lorenz96TwoScale(4, 2), 2, 3)]
)
def test_a_model_run_is_compressed_without_loss(model, segments, every):
    climatology = xdarn.model_climatology(model, 4503, segments, seed=3, every=every)
    states = free_run(model, 4503, segments, 3, every)
    assert climatology.sizes["member"] == states.shape[1] + 1
    assert_same_moments(model.flatten(climatology), states)


def test_the_lorenz96_climatology_has_the_known_mean_and_spread():
    x = xdarn.model_climatology(Lorenz96()).x
    assert float(x.mean()) == pytest.approx(2.34, abs=0.03)
    assert float(x.var("member", ddof=1).mean()) ** 0.5 == pytest.approx(3.64, abs=0.03)


def test_the_result_depends_on_the_seed_and_not_on_the_workers():
    with dask.config.set(scheduler="synchronous"):
        alone = xdarn.model_climatology(Lorenz96(), 3000, 7)
    with dask.config.set(scheduler="threads", num_workers=3):
        xr.testing.assert_identical(xdarn.model_climatology(Lorenz96(), 3000, 7), alone)
    assert not xdarn.model_climatology(Lorenz96(), 3000, 7, seed=1).equals(alone)


def test_a_large_model_keeps_nearly_the_best_modes_and_says_how_much_they_hold():
    model = Lorenz96(1100)
    with pytest.warns(XdarnWarning, match="of the variance of x"):
        climatology = xdarn.model_climatology(model, 3000, 2, every=5)
    states = free_run(model, 3000, 2, 0, every=5)
    variances = np.linalg.svd(states - states.mean(axis=0), compute_uv=False) ** 2 / 599
    kept = float(climatology.x.var("member", ddof=1).sum())
    assert 0.9 * variances[:99].sum() < kept <= variances[:99].sum()
    assert climatology.x.xdarn_variance_kept == pytest.approx(kept / variances.sum())


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"model": Lorenz96(step=1.0)}, "overflows"),
        ({"model": print}, "archive_climatology"),
        ({"steps": 1e5}, "steps must be a whole number"),
        ({"steps": 5, "segments": 6}, "too few"),
        ({"members": 1}, "members must be"),
        ({"seed": -1}, "seed must be"),
    ],
)
def test_a_run_that_cannot_give_a_climatology_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        xdarn.model_climatology(**{"model": Lorenz96()} | settings)


@pytest.mark.parametrize("steps", [10, 60, 2100])
@pytest.mark.parametrize("chunks", [None, {"time": 700}, {"x": 2}])
def test_a_small_state_loses_nothing_in_any_units_or_chunks(steps, chunks):
    archive = make_archive(steps, 5)
    climatology = xdarn.archive_climatology(archive.chunk(chunks) if chunks else archive)
    assert climatology.sizes["member"] == min(steps, 16)
    assert climatology.q.dims == ("x", "member")
    assert climatology.p.units == "Pa"
    xr.testing.assert_identical(climatology.depth, archive.depth)
    assert_same_moments(flat(climatology), flat(archive, "time"))


@pytest.mark.parametrize(
    ("steps", "cells", "exact_steps", "tolerance"),
    [(80, 400, 2000, 1e-9), (80, 400, 20, 1e-7), (1300, 400, 20, 1e-2), (200, 20, 20, 1e-9)],
    ids=["products", "power iteration", "truncated merges", "lossless merges"],
)
def test_fewer_members_hold_the_leading_modes(monkeypatch, steps, cells, exact_steps, tolerance):
    monkeypatch.setattr(archive_module, "_MAX_EXACT_STEPS", exact_steps)
    archive = make_archive(steps, cells)
    climatology = xdarn.archive_climatology(archive.chunk(x=150), members=7)

    # With each variable scaled to a total variance of 1, seven members hold the best covariance of rank 6.
    scale = np.repeat(
        [float(archive[name].var("time").sum()) ** 0.5 for name in ("p", "q")], [2 * cells, cells]
    )
    states = flat(archive, "time") / scale
    members = flat(climatology) / scale
    _, singular_values, modes = np.linalg.svd(states - states.mean(axis=0), full_matrices=False)
    best = modes[:6].T * singular_values[:6] ** 2 @ modes[:6] / (steps - 1)
    np.testing.assert_allclose(members.mean(axis=0), states.mean(axis=0), atol=1e-12)
    np.testing.assert_allclose(np.cov(members.T), best, atol=tolerance * best.max())

    fraction = climatology.q.var("member", ddof=1).sum() / archive.q.var("time", ddof=1).sum()
    assert climatology.q.xdarn_variance_kept == pytest.approx(float(fraction))


def test_a_chunked_archive_gives_a_lazy_climatology_in_the_same_blocks():
    climatology = xdarn.archive_climatology(make_archive(40, 100).chunk(x=25), members=5)
    assert climatology.p.chunks == ((5,), (2,), (25,) * 4)


@pytest.mark.parametrize("steps", [40, 2100])
def test_missing_steps_are_left_out_and_gaps_masked_and_both_are_named(steps):
    archive = make_archive(steps, 5)
    archive["p"][:, :, 0] = np.nan  # a permanent mask, which is no gap
    archive["q"][:, 17] = np.nan  # a wholly missing step
    archive["q"][3, 20] = np.inf  # a gap in one cell
    archive["p"][17, 1, 2] = np.nan  # a gap at the step that is left out anyway
    with pytest.warns(XdarnWarning) as caught:
        climatology = xdarn.archive_climatology(archive)
    left_out, masked = (str(warning.message) for warning in caught)
    assert "q at step 17 (time 2000-01-18)" in left_out
    assert "1 of the 5 cells of q" in masked
    assert "step 20" in masked

    states = flat(archive.drop_isel(time=17), "time")
    members = flat(climatology)
    complete = np.isfinite(states).all(axis=0)
    assert np.isnan(members[:, ~complete]).all()
    assert len(members) == 13
    assert_same_moments(members[:, complete], states[:, complete])


def test_an_archive_with_nothing_to_go_on_is_refused():
    archive = make_archive(4, 4)
    for bad, message in (
        (archive.isel(time=[0]), "at least 2 whole steps"),
        (archive[["q"]] * np.nan, "every value of q is missing"),
        (archive.assign(q=archive.q.where(np.eye(4) == 0)), "no cell of q is present at every step"),
    ):
        with pytest.raises(InputError, match=message):
            xdarn.archive_climatology(bad)


def test_a_cluster_gives_the_same_climatologies_as_threads():
    def climatologies():
        archives = make_archive(40, 50).chunk(x=20), make_archive(2100, 3).chunk(time=500)
        results = [xdarn.archive_climatology(archive, 5).compute() for archive in archives]
        return [*results, xdarn.model_climatology(Lorenz63(), 900, 3)]

    expected = climatologies()
    loopback = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with Client(processes=False, n_workers=2, threads_per_worker=1, **loopback):
        for on_cluster, on_threads in zip(climatologies(), expected, strict=True):
            xr.testing.assert_identical(on_cluster, on_threads)


def test_the_storm_archive_loses_its_empty_step(real_data):
    with pytest.warns(XdarnWarning, match="step 17"):
        climatology = xdarn.archive_climatology(real_data / "Tstorm.cdf")
    with xr.open_dataset(real_data / "Tstorm.cdf") as raw:
        np.testing.assert_allclose(climatology.t.std("member"), raw.t.std("timestep"), rtol=1e-4)


def test_draws_have_the_climatologys_moments_and_depend_only_on_the_seed():
    climatology = xdarn.model_climatology(Lorenz63(), 5000)
    drawn = xdarn.draw_ensemble(climatology, 40_000, seed=1)
    scale = flat(climatology).std(axis=0, ddof=1)
    np.testing.assert_allclose(
        flat(drawn).mean(axis=0) / scale, flat(climatology).mean(axis=0) / scale, atol=0.02
    )
    np.testing.assert_allclose(
        np.cov((flat(drawn) / scale).T), np.cov((flat(climatology) / scale).T), atol=0.03
    )
    xr.testing.assert_allclose(
        xdarn.draw_ensemble(climatology, 5, 1), drawn.isel(member=slice(5)), rtol=1e-12
    )
    assert drawn.x.attrs == Lorenz63().initial(1).x.attrs
    assert "xdarn_kind" not in drawn.attrs


def test_draws_keep_masks_constants_types_and_laziness():
    climatology = make_archive(6, 5).astype("float32").rename(time="member")
    climatology["q"][0] = np.nan
    climatology["q"][1] = 0.1
    drawn = xdarn.draw_ensemble(climatology.chunk(x=2), 3)
    assert drawn.q.chunks
    assert drawn.q.dtype == np.float32
    assert drawn.q.dims == ("x", "member")
    assert drawn.q[0].isnull().all()
    assert (drawn.q[1] == np.float32(0.1)).all()
    xr.testing.assert_allclose(drawn, xdarn.draw_ensemble(climatology, 3))
    climatology["q"][2, 0] = np.nan
    with pytest.raises(InputError, match="q is missing in some members"):
        xdarn.draw_ensemble(climatology, 3)


def test_the_command_runs_a_model_and_overwrites_only_when_asked(tmp_path):
    path = tmp_path / "climate.nc"
    arguments = ["--model", "lorenz96", "--set", "size=8", "--set", "forcing=6.5", "--steps", 900, "-o", path]
    assert "9 members for 900 states; variance kept: x 100.0%" in run(*arguments).output
    assert_cf(path)
    written = xdarn.open_ensemble(path)
    np.testing.assert_array_equal(written.x, xdarn.model_climatology(Lorenz96(8, 6.5), 900).x)
    assert json.loads(written.xdarn_settings)["seed"] == 0
    assert written.site.modulo == 8
    assert run(*arguments).exit_code == 2
    assert run(*arguments, "--overwrite").exit_code == 0


@pytest.mark.parametrize(
    "cuts",
    [[slice(0, 25), slice(25, 30)], [[i] for i in range(30)], range(30)],
    ids=["runs", "length one", "scalar"],
)
def test_the_command_joins_files_along_time(tmp_path, cuts):
    archive = make_archive(30, 4)
    for i, cut in enumerate(cuts):
        archive.isel(time=cut).to_netcdf(tmp_path / f"part{i}.nc")
    result = run(tmp_path / "part*.nc", "-o", tmp_path / "out.nc", "--chunks", "x=2")
    assert result.exit_code == 0, result.output
    assert "warning" not in result.output, result.output
    assert_cf(tmp_path / "out.nc")
    written = xdarn.open_ensemble(tmp_path / "out.nc")
    assert_same_moments(flat(written[["p", "q"]]), flat(archive, "time"))
    assert "is an input" in run(tmp_path / "part*.nc", "-o", tmp_path / "part1.nc", "--overwrite").output


@pytest.mark.parametrize("name", ["ostia_monthly.nc", "A1B_north_america.nc"])
def test_the_command_compresses_real_archives_to_valid_cf(tmp_path, name):
    source = f"{iris_sample_data.path}/{name}"
    result = run(source, "--members", 20, "-o", tmp_path / "out.nc")
    assert result.exit_code == 0, result.output
    assert_cf(tmp_path / "out.nc")
    with warnings.catch_warnings(action="ignore"), xr.open_dataset(source) as raw:
        variable = next(iter(raw.data_vars))
        mean = xdarn.open_ensemble(tmp_path / "out.nc")[variable].astype(float).mean("member")
        np.testing.assert_allclose(mean, raw[variable].astype(float).mean("time"), atol=1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((), "archive files or --model"),
        (("a.nc", "--model", "lorenz96"), "not both"),
        (("a.nc", "--spin-up", 4), "--spin-up describes a run"),
        (("--model", "lorenz96", "--member-dim", "time"), "--member-dim says how"),
        (("--model", "lorenz-96"), "did you mean 'lorenz96'"),
        (("--model", "lorenz96", "--set", "forcng=3"), "did you mean 'forcing'"),
        (("--model", "lorenz96", "--set", "forcing"), "give a number"),
        (("absent.nc",), "absent.nc"),
    ],
)
def test_the_command_names_bad_input_and_writes_nothing(tmp_path, arguments, message):
    result = run(*arguments, "-o", tmp_path / "out.nc")
    assert result.exit_code == 2
    assert message in result.output
    assert not list(tmp_path.iterdir())
