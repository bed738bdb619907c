"""A calibration in a TOML file, which is any file that has a [smoother] table.

A calibration fits a model's parameters to observations with an iterative smoother, such as ES-MDA.
"""

from __future__ import annotations

import dataclasses
from typing import Any

from xdarn.analysis.result import Analysis
from xdarn.errors import InputError, suggest
from xdarn.experiments.tables import Tables, argument_names, checked_table, naming_table_in_errors
from xdarn.io.ensemble import open_ensemble
from xdarn.models.external import ExternalModel
from xdarn.smoothers.base import Smoother
from xdarn.smoothers.catalogue import SMOOTHERS, load_function

_REQUIRED_TABLES = ("smoother", "ensemble", "observations")


def check_calibration(tables: Tables) -> None:
    """Refuse a wrong key or setting, before any file is read."""
    document = tables.document
    checked_table(
        document, ("output", "model", *_REQUIRED_TABLES), "a calibration", required=_REQUIRED_TABLES
    )
    _build_smoother(document["smoother"])

    model = document.get("model")
    if isinstance(model, dict) and "name" not in model:
        checked_table(model, ("function", "batch"), "[model]", required=["function"])
    elif model is not None and tables.check("model", model, "model") is not ExternalModel:
        raise InputError('[model] of a calibration needs function = "FILE.py:NAME", or name = "external"')


def run_calibration(tables: Tables, output: str, overwrite: bool, workers: int | None) -> Analysis:
    """Carry out the calibration, or resume it."""
    document = tables.document
    model = None
    batch = None
    if "function" in document.get("model", ()):
        with naming_table_in_errors("[model]"):
            model = load_function(tables.path(document["model"]["function"], "[model] function"))
        batch = document["model"].get("batch")
    elif "model" in document:
        model = tables.build("model", document["model"], "model")
        model = dataclasses.replace(model, workers=workers or model.workers)

    path, options = tables.path_and_options("ensemble", argument_names(open_ensemble, without=["source"]))
    with naming_table_in_errors("[ensemble]"):
        ensemble = open_ensemble(path, **options)
    observations = tables.read_observations()

    smoother = _build_smoother(document["smoother"])
    return smoother.assimilate(ensemble, observations, model, batch=batch, output=output, overwrite=overwrite)


def _build_smoother(value: Any) -> Smoother:
    """Return the smoother that a table describes, or that a bare name stands for."""
    table = dict(value) if isinstance(value, dict) else {"name": value}
    name = table.pop("name", "")
    if not isinstance(name, str) or name not in SMOOTHERS:
        raise InputError(f"[smoother] needs a name; {suggest(name, SMOOTHERS)}")
    checked_table(table, argument_names(SMOOTHERS[name]), "[smoother]")
    with naming_table_in_errors("[smoother]"):
        return SMOOTHERS[name](**table)
