"""Failed members, checkpoints, programs, the command, TOML files and the report."""

import sys

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

import xdarn
from xdarn import ESMDA, IES, InputError, XdarnWarning
from xdarn.cli import main
from xdarn.models import ExternalModel

every_method = pytest.mark.parametrize("method", [ESMDA, lambda **s: ESMDA("auto", **s), IES])


def with_failures(model, raising=(), gaps=()):
    """Return the model, made to raise for the members `raising` and to predict a NaN for those in `gaps`."""

    def run(ensemble):
        if np.isin(ensemble.member, raising).any():
            raise ZeroDivisionError("no convergence")
        predicted = model(ensemble)
        predicted[np.isin(ensemble.member, gaps), -1] = np.nan
        return predicted

    return run


@every_method
@pytest.mark.parametrize("batch", [None, 7])
def test_failed_members_are_dropped_as_if_they_had_never_been(linear, method, batch):
    case = linear()
    survivors = np.setdiff1d(range(40), [3, 11])
    message = r"2 of 40 .* member 3 at iteration 0: ZeroDivisionError: no conv.* member 11 .* nan for obs 8"
    with pytest.warns(XdarnWarning, match=message):
        analysis = method().assimilate(
            case.prior, case.observations, with_failures(case.model, raising=[3], gaps=[11]), batch=batch
        )
    expected = (
        method().assimilate(case.prior.isel(member=survivors), case.observations, case.model).ensemble.k
    )
    np.testing.assert_allclose(analysis.ensemble.k, expected, atol=1e-9)
    assert analysis.ensemble.member.values.tolist() == survivors.tolist()
    assert np.flatnonzero(analysis.diagnostics.failed_at == 0).tolist() == [3, 11]


@every_method
@pytest.mark.parametrize("chunks", [False, True])
def test_members_may_fail_later_or_be_missing_from_the_start(decay, method, chunks):
    prior = decay.prior.assign_coords(member=[f"m{k}" for k in range(50)]).copy(deep=True)
    prior.amount[2] = prior.rate[2] = np.nan

    def model(x):
        late = (x.member == "m7") & (x.rate != prior.rate[7].item())
        return np.where(late.values[:, None], np.inf, decay.model(x))

    with pytest.warns(XdarnWarning) as warned:
        analysis = method(transforms=decay.transforms).assimilate(
            prior.chunk() if chunks else prior, decay.observations, model
        )
    assert "m2 is wholly missing" in str(warned[0].message) and "m7 at iteration 1" in str(warned[1].message)
    assert set(prior.member.values) - set(analysis.ensemble.member.values) == {"m2", "m7"}
    assert analysis.ensemble.rate.values.mean() == pytest.approx(0.6, abs=0.03)


@every_method
def test_too_many_failures_are_one_clear_error(linear, method):
    case = linear(10)
    with pytest.raises(InputError, match=r"4 of 10 members, which is more than the share max_failed=0\.3"):
        method().assimilate(case.prior, case.observations, with_failures(case.model, gaps=range(4)))
    for count in (9, 10):
        with pytest.raises(InputError, match=r"fewer than the 2 .*ZeroDivisionError.*test_running\.py, line"):
            method(max_failed=1).assimilate(
                case.prior, case.observations, with_failures(case.model, raising=range(count))
            )


@pytest.mark.parametrize("wrong", [lambda x: x.k.values, lambda x: None, lambda x: x, lambda x: "text"])
def test_a_model_of_the_wrong_shape_is_refused(linear, wrong):
    case = linear()
    with pytest.raises(InputError, match=r"must return numbers on \(member, obs\), here of shape \(40, 9\)"):
        ESMDA().assimilate(case.prior, case.observations, wrong)


@pytest.mark.parametrize("largest_copy", [0, 2**24])
def test_a_model_that_writes_to_its_input_harms_nothing(linear, largest_copy, monkeypatch):
    monkeypatch.setattr("xdarn.smoothers.forward._LARGEST_COPY", largest_copy)
    case = linear()
    before = linear().prior

    def careless(ensemble):
        predicted = case.model(ensemble)
        ensemble.k.values[...] = 0
        return predicted

    analysis = IES(perturb=False).assimilate(case.prior, case.observations, careless)
    np.testing.assert_allclose(analysis.ensemble.k.mean("member"), case.mean)
    assert case.prior.identical(before)


@every_method
@pytest.mark.parametrize("stop", [KeyboardInterrupt, OSError])
@pytest.mark.filterwarnings("ignore:1 of 50 members failed")
def test_a_resumed_run_repeats_no_iteration_and_ends_the_same(decay, method, stop, tmp_path):
    smoother = method(transforms=decay.transforms)
    expected = smoother.assimilate(decay.prior, decay.observations, with_failures(decay.model, gaps=[5]))
    runs = []

    def interrupted(ensemble):
        runs.append(ensemble.sizes["member"])
        whole_runs = sum(size > 1 for size in runs)  # after an error, each member is tried alone
        if whole_runs > 2 and (tmp_path / "outage").exists():
            raise stop
        return with_failures(decay.model, gaps=[5])(ensemble)

    (tmp_path / "outage").touch()
    with pytest.raises((KeyboardInterrupt, InputError)):
        smoother.assimilate(decay.prior, decay.observations, interrupted, output=tmp_path / "out")
    with pytest.raises(InputError, match=r"other settings: smoother\.seed"):
        method(transforms=decay.transforms, seed=1).assimilate(
            decay.prior, decay.observations, interrupted, output=tmp_path / "out"
        )
    (tmp_path / "outage").unlink()
    before = len(runs)
    for _ in range(2):  # the second time, the result is only read
        resumed = smoother.assimilate(decay.prior, decay.observations, interrupted, output=tmp_path / "out")
        assert len(runs) - before == expected.diagnostics.sizes["iteration"] - 2
        xr.testing.assert_equal(resumed.ensemble, expected.ensemble)
        xr.testing.assert_equal(resumed.diagnostics, expected.diagnostics)
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == ["analysis.nc", "diagnostics.nc"]


#: A forward model that predicts k and 2 k, and fails for member 2.
PROGRAM = """
import sys, numpy as np
if sys.argv[1] == "2":
    sys.exit(3)
import netCDF4
with netCDF4.Dataset("input.nc") as given, netCDF4.Dataset("output.nc", "w") as out:
    out.createDimension("obs", 2)
    out.createVariable("predicted", "f8", ["obs"])[:] = float(given["k"][...]) * np.array([1.0, 2.0])
"""


@pytest.fixture
def files(tmp_path, monkeypatch):
    """Work in a folder that holds a prior, observations, and the same model as a program and a function."""
    monkeypatch.chdir(tmp_path)
    xr.Dataset({"k": ("member", [0.5, 1.0, 1.5, 2.0], {"units": "<b>$\\"})}).to_netcdf("prior.nc")
    (tmp_path / "observations.csv").write_text("value,error_std\n1.2,0.1\n2.5,0.1\n")
    (tmp_path / "program.py").write_text(PROGRAM)
    (tmp_path / "model.py").write_text("def predict(x):\n    return x.k.values[:, None] * [1.0, 2.0]\n")
    return tmp_path


def test_a_program_gives_what_the_same_function_does(files):
    program = ExternalModel([sys.executable, "program.py", "{member}"], files=["program.py"])
    with pytest.warns(XdarnWarning, match="member 2 at iteration 0: it exited with status 3; its log is"):
        analysis = ESMDA(1).assimilate(
            xr.open_dataset("prior.nc").load().chunk(), "observations.csv", program
        )
    survivors = xr.load_dataset("prior.nc").isel(member=[0, 1, 3])
    np.testing.assert_allclose(
        analysis.ensemble.k, ESMDA(1).assimilate(survivors, "observations.csv", [[1], [2]]).ensemble.k
    )
    assert len(list((files / "xdarn-work").iterdir())) == 1  # the failed member's


def test_command_toml_and_python_agree_and_the_report_shows_them(files):
    def run(line):
        return CliRunner().invoke(main, line.split())

    expected = ESMDA([3, 1.5], transforms={"k": (0, 9)}, perturb=False).assimilate(
        "prior.nc", "observations.csv", [[1], [2]]
    )
    line = "calibrate prior.nc --obs observations.csv -o flags --function model.py:predict"
    done = run(f"{line} --steps 3,1.5 --transforms k=0:9 --no-perturb")
    assert done.exit_code == 0 and "4 calibrated" in done.output
    (files / "fit.toml").write_text(
        'ensemble.path = "prior.nc"\nobservations.path = "observations.csv"\n'
        'model.function = "model.py:predict"\n'
        '[smoother]\nname = "esmda"\nsteps = [3, 1.5]\ntransforms = { k = [0, 9] }\nperturb = false\n'
    )
    assert run("run fit.toml").exit_code == 0
    for folder in ("flags", "fit-out"):
        np.testing.assert_allclose(xdarn.Analysis.open(folder).ensemble.k, expected.ensemble.k)
    page = xdarn.write_report("flags").read_text()
    assert "Fit by iteration" in page
    assert f"{np.median(expected.ensemble.k):.4g}" in page
    assert "<b>$" not in page  # the prior's units are escaped

    (files / "model.py").write_text("def predict(x):\n    return x.k.values[:, None] * [1.0, 3.0]\n")
    for wrong, message in {
        "run fit.toml": "holds the results of other settings",
        f"{line} --smoother ies --steps 3": "--steps does not apply",
        f"{line}s": "did you mean 'predict'",
        f"{line} --program ls": "not both",
        f"{line} --transforms c=log --overwrite": "transforms names 'c'",
    }.items():
        refused = run(wrong)
        assert refused.exit_code == 2 and message in refused.output


def test_the_report_of_a_field_names_failed_members(field, tmp_path):
    with pytest.warns(XdarnWarning):
        IES(radius=15).assimilate(
            field.prior,
            field.observations,
            with_failures(lambda x: field.model(x).values, raising=[4]),
            output=tmp_path,
        )
    page = xdarn.write_report(tmp_path).read_text()
    assert "ZeroDivisionError: no convergence" in page and "Spread of k" in page


@pytest.mark.parametrize("dim", ["obs", "time"])
def test_predictions_are_matched_by_their_labels(linear, dim):
    case = linear()
    labels = np.array([3.0, 1, 8, 2, 0, 7, 5, 6, 4])

    def shuffled(x):
        predicted = xr.DataArray(case.model(x), {"member": x.member, dim: labels})
        return predicted.sortby(x.k[:, 0]).sortby(dim).T

    analysis = IES(perturb=False).assimilate(
        case.prior, case.observations.assign_coords({dim: ("obs", labels)}), shuffled
    )
    np.testing.assert_allclose(analysis.ensemble.k.mean("member"), case.mean)


@pytest.mark.parametrize(("count", "batch"), [(1, None), (9, 1), (1, 1)])
def test_a_lone_member_or_observation_needs_no_axis(linear, count, batch):
    case = linear(8, count=count)
    analysis = ESMDA(1, perturb=False).assimilate(
        case.prior, case.observations, lambda x: case.model(x).squeeze(), batch=batch
    )
    np.testing.assert_allclose(analysis.ensemble.k.mean("member"), case.mean)


@pytest.mark.parametrize("alone", [lambda x: np.ones((40, 9)), lambda x: x.k[39]])
def test_the_error_of_a_function_that_needs_every_member_is_not_hidden(linear, alone):
    case = linear()
    with pytest.raises(InputError, match=r"with 40 members, it raised ZeroDivisionError.*any number of"):
        ESMDA().assimilate(
            case.prior, case.observations, lambda x: 1 / 0 if x.sizes["member"] > 1 else alone(x)
        )


def test_batch_is_refused_without_a_function(linear):
    case = linear()
    with pytest.raises(InputError, match="batch is only for"):
        ESMDA().assimilate(case.prior, case.observations, case.H, batch=4)


def test_a_filter_matches_predictions_by_their_labels_too(linear):
    case = linear()
    labels = list("ihgfedcba")

    def shuffled(x):
        return xr.DataArray(case.model(x), {"member": x.member, "obs": labels}).sortby(["obs", x.k[:, 0]])

    prior = case.prior.assign_coords(member=np.arange(40))
    analysis = xdarn.ETKF().assimilate(prior, case.observations.assign_coords(obs=labels), shuffled)
    np.testing.assert_allclose(analysis.ensemble.k.mean("member"), case.mean)
