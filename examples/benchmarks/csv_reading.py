"""A million observations from CSV: xdarn.open_observations beside pandas.read_csv on the same file.

Run: python examples/benchmarks/csv_reading.py [ROWS]
"""

from __future__ import annotations

import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import xdarn

REPEATS = 3


def tables(rows: int) -> dict[str, tuple[pd.DataFrame, dict[str, str]]]:
    """Each case's table, and the keywords with which pandas writes and reads it."""
    rng = np.random.default_rng(0)
    exact = pd.DataFrame(
        {
            "lon": rng.uniform(-180, 180, rows),
            "lat": rng.uniform(-90, 90, rows),
            "value": rng.normal(15, 10, rows),
            "error_std": 0.5,
        }
    )
    plain = exact.round(4)
    start = np.datetime64("2024-01-01T00:00:00")
    labelled = plain.assign(
        variable=rng.choice(["temperature", "dew_point"], rows),
        units="degC",
        time=(start + rng.integers(0, 21_600, rows)).astype(str),
    )
    wide = plain[["lon", "lat"]].assign(
        **{name: plain["value"].where(rng.random(rows) < 0.8) for name in ("t", "u", "v")}
    )
    return {
        "numbers, 4 decimals": (plain, {}),
        "numbers, 17 digits": (exact, {}),
        "with names, units and times": (labelled, {}),
        "every time different": (plain.assign(time=(start + rng.permutation(rows)).astype(str)), {}),
        "semicolons, decimal commas": (labelled, {"sep": ";", "decimal": ","}),
        "a column a variable, blanks": (wide, {}),
    }


def seconds(call: Callable[[], Any]) -> float:
    start = time.process_time()
    call()
    return time.process_time() - start


def main(rows: int) -> None:
    print(f"{rows:,} rows; CPU seconds, best of {REPEATS}")
    print(f"{'':30}{'pandas':>8}{'xdarn':>8}{'ratio':>8}")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "observations.csv"
        for name, (table, dialect) in tables(rows).items():
            table.to_csv(path, index=False, **dialect)
            calls = partial(pd.read_csv, path, **dialect), partial(xdarn.open_observations, path)
            theirs, ours = np.min([[seconds(call) for call in calls] for _ in range(REPEATS)], axis=0)
            print(f"{name:30}{theirs:8.2f}{ours:8.2f}{ours / theirs:8.1f}", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 1_000_000)
