"""The report as a page: what it shows, that text from files is escaped, and which files it replaces."""

import os
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

import xdarn
from xdarn.cli import main

# A variable's name that HTML, Jinja or matplotlib would each act on, if it were not escaped.
HOSTILE = r"""x"><img src=x onerror=alert(1)><script>document.title='run'<\script> {{7*7}} $\frac{$ 温"""


class Page(HTMLParser):
    """The tags, attributes, text and picture titles of a page."""

    def __init__(self, html):
        super().__init__()
        self.tags = []
        self.attrs = []
        self.text = ""
        self.feed(html)
        self.pictures = [value for name, value in self.attrs if name == "alt"]

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.attrs += attrs

    def handle_data(self, data):
        self.text += data


def report(folder):
    return Page(xdarn.write_report(folder).read_text("utf-8"))


def analyse(folder, name="t", x=(1.0, 2.5, 3.0), member_dim="member"):
    """Write a small prior and its analysis to `folder`, with observations at `x`."""
    values = np.random.default_rng(0).normal(size=(5, 4, 6))
    prior = xr.Dataset({name: ((member_dim, "y", "x"), values)}, {"y": np.arange(4.0), "x": np.arange(6.0)})
    prior[name].attrs["long_name"] = prior["x"].attrs["long_name"] = name
    prior.to_netcdf(folder / "prior.nc")

    columns = {"value": np.ones(3), "error_std": np.ones(3), "x": list(x), "y": np.ones(3)}
    columns["platform"] = [f"<iframe>{n}" for n in range(3)]
    observations = xr.Dataset({key: ("obs", column) for key, column in columns.items()})

    ensemble = xdarn.open_ensemble(folder / "prior.nc", member_dim=member_dim)
    xdarn.ETKF().assimilate(ensemble, observations).to_netcdf(folder)
    return folder


@pytest.fixture(scope="module")
def hostile(tmp_path_factory):
    """A report whose folder, variable, units, stations and attributes all have markup in them."""
    folder = tmp_path_factory.mktemp("hostile") / "<b>"
    folder.mkdir()
    analyse(folder, HOSTILE)
    diagnostics = xr.load_dataset(folder / "diagnostics.nc")
    diagnostics["value"].attrs["units"] = "<i>$^$"
    diagnostics.attrs |= {
        "title": "</title></td><script>alert(1)</script>",
        "xdarn_settings": '{"<u>": ["<u>"]}',
    }
    diagnostics.to_netcdf(folder / "diagnostics.nc")
    return xdarn.write_report(folder)


def assert_inert(page):
    """Check that the markup appears as text, and that the page runs and fetches nothing."""
    assert not {"script", "b", "i", "u", "iframe"} & set(page.tags)
    assert not [name for name, _ in page.attrs if name.startswith("on")]
    assert all(value.startswith("data:") for name, value in page.attrs if name in ("src", "href"))
    assert "</title></td><script>alert(1)</script>" in page.text
    assert HOSTILE[:60] in page.text
    assert "Predicted worst: <iframe>" in page.text


def test_the_page_is_self_contained_and_text_from_files_stays_text(hostile):
    assert_inert(Page(hostile.read_text("utf-8")))


@pytest.mark.skipif(not shutil.which("chromium"), reason="chromium is not installed")
def test_a_browser_finds_the_same(hostile, tmp_path):
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
    flags += ["--disable-background-networking", "--disable-component-update", f"--user-data-dir={tmp_path}"]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")
    command = ["chromium", *flags, "--dump-dom", hostile.as_uri()]
    assert_inert(Page(subprocess.run(command, capture_output=True, check=True, timeout=120).stdout.decode()))


def test_an_analysis_shows_its_increment_only_while_its_prior_is_unchanged(tmp_path):
    analyse(tmp_path, member_dim="time")
    assert report(tmp_path).pictures == ["Analysis of t", "Increment of t", "Spread of t", "Departures of t"]
    os.utime(tmp_path / "prior.nc", (2**32, 2**32))
    assert "Increment of t" not in report(tmp_path).pictures


def test_an_analysis_with_no_usable_observation_says_so(tmp_path):
    with pytest.warns(xdarn.XdarnWarning):
        analyse(tmp_path, x=(97.0, 98.0, 99.0))
    result = CliRunner().invoke(main, ["report", str(tmp_path)])
    assert result.output.splitlines() == ["No observation was used.", f"wrote {tmp_path / 'report.html'}"]


def test_a_run_opens_with_its_verdict_and_then_its_series(tmp_path):
    model = xdarn.models.Lorenz96()
    etkf_rn = xdarn.ETKFRN(xdarn.model_climatology(model, steps=2000))
    xdarn.Twin(etkf_rn, model, cycles=30, window=0.2, network=xdarn.Network(fraction=0.5)).run(
        output=tmp_path
    )
    page = report(tmp_path)
    assert page.text.index("The bounds held in all 30 analyses.") < page.text.index("Pictures")
    assert page.pictures[:3] == ["Error and spread", "Residual norms", "Gamma"]


def test_a_run_shows_what_the_observations_chose(tmp_path):
    twin = xdarn.Twin(xdarn.LETKF("auto", errors="learnt"), xdarn.models.Lorenz96(), cycles=5)
    radius = float(twin.run(output=tmp_path).diagnostics.radius_x[-1])
    page = report(tmp_path)
    assert f"The observations chose: radius {radius:.4g}" in page.text
    assert {"Radius", "Error of representation"} <= set(page.pictures)


@pytest.mark.filterwarnings("ignore::xdarn.errors.XdarnWarning")
def test_a_run_that_overflowed_says_so_first(tmp_path):
    twin = xdarn.Twin(xdarn.EnKF(posterior_inflation=1e3), xdarn.models.Lorenz96(), cycles=50, window=0.2)
    cycle = twin.run(output=tmp_path).diverged_cycle
    assert f"<h1>The run overflowed at cycle {cycle}." in xdarn.write_report(tmp_path).read_text("utf-8")


@pytest.mark.filterwarnings("ignore::xdarn.errors.XdarnWarning")
def test_a_sweep_names_its_best_setting_and_its_overflows(tmp_path):
    twin = xdarn.Twin(xdarn.ETKF(), xdarn.models.Lorenz96(), cycles=10, window=0.2)
    cases = {"<b>sane": {"filter.posterior_inflation": 1.1}, "wild": {"filter.posterior_inflation": 1e4}}
    result = xdarn.sweep(twin, {"case": cases, "members": [5, 30]}, seeds=2, output=tmp_path, workers=1)
    page = report(tmp_path)
    best = float(result.rmse_analysis[0, 1].median())
    assert f"RMSE is {best:.3g}, at case = <b>sane, members = 30." in page.text
    assert "4 of 8 runs overflowed." in page.text
    assert "b" not in page.tags


def test_only_an_earlier_report_is_replaced_unasked(tmp_path):
    (tmp_path / "report.html").write_text("mine")
    with pytest.raises(xdarn.InputError, match="--overwrite"):
        xdarn.write_report(analyse(tmp_path))
    assert (tmp_path / "report.html").read_text() == "mine"
    assert "Too few observations" in xdarn.write_report(tmp_path, overwrite=True).read_text("utf-8")


@pytest.mark.parametrize(
    ("prepare", "message"),
    [
        (lambda folder: folder.rmdir(), "does not exist"),
        (lambda folder: None, "has no diagnostics.nc"),
        (lambda folder: (folder / "sweep.nc").write_text("text"), "sweep.nc"),
        (lambda folder: xr.Dataset().to_netcdf(folder / "diagnostics.nc"), "not written by xdarn"),
        (
            lambda folder: xr.Dataset(attrs={"xdarn_format_version": 1}).to_netcdf(folder / "table1.nc"),
            "no rmse",
        ),
    ],
)
def test_a_folder_without_results_gets_one_message_and_no_page(tmp_path, prepare, message):
    prepare(tmp_path)
    result = CliRunner().invoke(main, ["report", str(tmp_path)])
    assert result.exit_code == 2
    assert message in result.output
    assert not (tmp_path / "report.html").exists()
