"""Reading a folder of results, and writing its report as one HTML page."""

from __future__ import annotations

import os
from importlib.resources import files
from pathlib import Path

import jinja2

from xdarn.analysis import result
from xdarn.cycling.run import RUN_FILES, Run
from xdarn.errors import InputError
from xdarn.io.atomic import check_writable, replacing
from xdarn.io.netcdf import read_result
from xdarn.report import analyses, calibration, forecasts, reconstruction, sweeps
from xdarn.report.content import Content
from xdarn.version import __version__

_PAGE_NAME = "report.html"
# The start of a tag in page.html, by which an earlier report is recognised.
_SIGNATURE = b'<meta name="generator" content="xdarn '


def write_report(folder: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
    """Write `report.html`, a self-contained page that opens with a verdict.

    Parameters
    ----------
    folder
        The output folder of an analysis, a run or a sweep. The page is written there.
    overwrite
        Replace a file of that name that is not a report. An earlier report is always replaced.

    Returns
    -------
    pathlib.Path
        The page's path.

    Examples
    --------
    >>> import tempfile, xdarn
    >>> twin = xdarn.Twin(xdarn.ETKF(), xdarn.models.Lorenz96(), cycles=5)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     result = xdarn.sweep(twin, {"members": [10, 20]}, output=folder)
    ...     write_report(folder).name
    'report.html'
    """
    path, _ = publish(folder, overwrite)
    return path


def publish(folder: str | os.PathLike[str], overwrite: bool = False) -> tuple[Path, Content]:
    """Write the report as `write_report` does, and return both its path and its content."""
    path = Path(folder) / _PAGE_NAME
    if not path.parent.is_dir():
        cause = "is not a folder" if path.parent.exists() else "does not exist"
        raise InputError(f"{folder} {cause}; give the output folder of an analysis, a run or a sweep")
    check_writable([path], overwrite or _is_report(path))

    content = _read_content(path.parent)
    # Text from the files may hold anything, so all of it is escaped.
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    template = environment.from_string(files("xdarn.report").joinpath("page.html").read_text("utf-8"))
    html = template.render(page=content, name=path.parent.resolve().name, version=__version__)

    with replacing(path) as temporary:
        temporary.write_text(html, encoding="utf-8", errors="replace")
    return path, content


def _is_report(path: Path) -> bool:
    """Return whether `path` is a report that xdarn wrote."""
    if not path.is_file() or not os.access(path, os.R_OK):
        return False
    with path.open("rb") as file:
        return _SIGNATURE in file.read(1000)


def _read_content(folder: Path) -> Content:
    """Return the content of the page for the results in `folder`: the latest, if there are several kinds."""
    candidates = [folder / name for name in ("sweep.nc", "table1.nc", "diagnostics.nc")]
    existing = [path for path in candidates if path.exists()]
    if not existing:
        raise InputError(
            f"{folder} has no diagnostics.nc, sweep.nc or table1.nc; "
            "give the output folder of a finished analysis, run or sweep"
        )
    latest = max(existing, key=os.path.getmtime)
    if latest.name != "diagnostics.nc":
        return sweeps.content(read_result(latest))

    diagnostics = read_result(latest)
    if diagnostics.attrs.get("xdarn_method") == "reconstruction":
        return reconstruction.content(folder)

    ensemble_path = result.result_paths(folder)[0]
    ensemble = read_result(ensemble_path) if ensemble_path.exists() else None
    if "iteration" in diagnostics.dims:
        return calibration.content(diagnostics, ensemble)
    content = analyses.content(diagnostics, ensemble)
    if "time" in diagnostics.dims and (folder / RUN_FILES["forecasts"]).exists():
        return forecasts.opening(content, Run.open(folder))
    return content
