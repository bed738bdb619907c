"""A reconstruction shows the settings that it chose, and warns of radii that localise nothing."""

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

import xdarn
from xdarn.cli import main
from xdarn.core.taper import gaspari_cohn

LENGTH = 59.0
TOML = """
output = "from-file"
prior.path = "prior.nc"
observations.path = "seen.nc"
filter = {name = "eakf", radius = "auto"}
"""


def line_case(shared):
    """Return a prior on a line, and three years of two instruments. `shared` scales a uniform pattern."""
    rng = np.random.default_rng(0)
    x = np.arange(LENGTH + 1)
    fields = shared * rng.normal(size=(23, 1)) + rng.normal(size=(23, len(x)))
    prior = xr.Dataset({"u": (("member", "x"), fields[3:])}, {"x": x})
    columns = {
        "year": np.repeat([1, 2, 3], len(x)),
        "x": np.tile(x, 3),
        "value": fields[:3].ravel() + rng.normal(size=3 * len(x)),
        "error_std": np.ones(3 * len(x)),
        "instrument": np.tile(["coral", "tree"], 3 * len(x) // 2),
    }
    return prior, xr.Dataset({name: ("obs", values) for name, values in columns.items()})


def test_the_commands_and_the_report_name_each_instrument_s_radius(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    prior, seen = line_case(shared=0)
    prior.to_netcdf("prior.nc")
    seen.to_netcdf("seen.nc")
    (tmp_path / "past.toml").write_text(TOML)

    for words, folder in (
        ("reconstruct prior.nc --obs seen.nc --radius auto -o from-flags", "from-flags"),
        ("run past.toml", "from-file"),
    ):
        result = CliRunner().invoke(main, words.split(), catch_exceptions=False)
        assert result.exit_code == 0, result.output
        diagnostics = xdarn.Run.open(folder).diagnostics
        page = xdarn.write_report(folder).read_text("utf-8")
        for instrument in ("coral", "tree"):
            median = np.median(diagnostics.localisation_radius[diagnostics.instrument == instrument])
            line = next(line for line in result.output.splitlines() if f"radius for {instrument}: " in line)
            assert f"{median:g}" in line
            assert line.split(maxsplit=1)[1] in page
        assert "no taper" not in result.output + page


def test_radii_that_amount_to_no_taper_are_warned_of_once(tmp_path):
    with pytest.warns(xdarn.XdarnWarning, match="amount to no taper") as caught:
        run = xdarn.reconstruct(xdarn.EAKF("auto"), *line_case(shared=10), output=tmp_path)
    assert len(caught) == 1
    expected = gaspari_cohn(LENGTH, run.diagnostics.localisation_radius)
    np.testing.assert_allclose(run.diagnostics.least_taper, expected, atol=1e-9)
    assert "amount to no taper" in xdarn.write_report(tmp_path).read_text("utf-8")


def test_a_wide_radius_that_was_given_is_not_warned_of(tmp_path):
    run = xdarn.reconstruct(xdarn.EAKF(1e4), *line_case(shared=10), output=tmp_path)
    assert "least_taper" not in run.diagnostics
    assert "observations chose" not in xdarn.write_report(tmp_path).read_text("utf-8")


def test_withheld_sites_have_no_say_in_a_short_radius():
    prior, seen = line_case(shared=0)
    run = xdarn.reconstruct(xdarn.EAKF("auto"), prior, seen, withhold=0.3)
    is_withheld = run.diagnostics.analysis_withheld.notnull().values
    seen["value"][is_withheld] *= -3
    changed = xdarn.reconstruct(xdarn.EAKF("auto"), prior, seen, withhold=0.3)
    assert is_withheld.any()
    xr.testing.assert_equal(run.mean, changed.mean)


@pytest.mark.parametrize("errors", ["stated", "learnt"])
def test_choices_survive_repeats_a_missing_instrument_and_an_empty_time(errors, tmp_path):
    prior, seen = line_case(shared=0)
    seen["value"][seen.year == 1] = np.nan
    seen["value"][(seen.year == 2) & (seen.instrument == "coral")] = np.nan
    filter = xdarn.LETKF("auto", errors=errors)
    with pytest.warns(xdarn.XdarnWarning, match="no observation is usable"):
        run = xdarn.reconstruct(filter, prior, seen, repeats=2, members=15, withhold=0.2, output=tmp_path)
    np.testing.assert_array_equal(run.diagnostics.localisation_radius.notnull(), seen.value.notnull())
    assert np.isfinite(run.mean.u).all()
    assert "radius for coral" in xdarn.write_report(tmp_path).read_text("utf-8")
