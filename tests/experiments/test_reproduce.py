"""`xdarn reproduce` against the table of Luo and Hoteit (2013)."""

import pytest
import xarray as xr
from cf_check import assert_cf
from click.testing import CliRunner

from xdarn.cli import main

# The paper's RMSEs for the cases ETKF, c=0, c=1, c=random, c=2.5 and c=-0.005.
BACKGROUND = [4.3148, 1.8252, 2.4095, 2.2182, 2.6857, 2.0394]
ANALYSIS = [4.2645, 1.6953, 2.2764, 2.0894, 2.5679, 1.9054]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper")
    result = CliRunner().invoke(main, ["reproduce", "--seeds", "5", "--workers", "1", "-o", str(folder)])
    assert result.exit_code == 0
    assert "4.31" in result.output
    assert "warning" not in result.output
    return folder


def test_a_few_seeds_give_the_papers_table_and_bounds(folder):
    table = xr.load_dataset(folder / "table1.nc")
    assert table.rmse_analysis.dims == ("case", "seed")
    for ours, printed in ((table.rmse_background, BACKGROUND), (table.rmse_analysis, ANALYSIS)):
        relative_errors = abs(ours.median("seed").values / printed - 1)
        assert (relative_errors < [0.12] * 5 + [0.15]).all()

    # The bounds hold for c from 0 to 1. The plain ETKF and the other two values of c break them.
    upper = table.upper_violations.sum("seed")
    lower = table.lower_violations.sum("seed")
    assert not (upper + lower + table.diverged.sum("seed"))[1:4].any()
    assert upper[0] > 0
    assert upper[4] > 0
    assert lower[5] > 0
    assert not table.unflagged_violations.any()
    assert (table.rmse_analysis_at_analyses[1] < table.rmse_analysis[1]).all()


def test_the_files_are_valid_and_other_seeds_do_not_replace_them(folder):
    assert sorted(path.name for path in folder.iterdir()) == ["figure1.nc", "figure1.png", "table1.nc"]
    assert_cf(folder / "table1.nc")
    assert_cf(folder / "figure1.nc")
    result = CliRunner().invoke(main, ["reproduce", "--seeds", "2", "-o", str(folder)])
    assert result.exit_code == 2
    assert "seeds was" in result.output
