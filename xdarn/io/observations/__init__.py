"""Reading observations, in whatever form they come, into one Dataset with a row on `obs` for each.

There are three steps, which `opening.py` calls in turn:

1. A reader for the format turns a file into a `Sheet`: its columns, under the file's own names. The readers
   are `delimited.py`, `frames.py`, `netcdf.py`, `ioda.py` and `dart.py`.
2. `shaping.py` interprets the sheet in the same way for every format: names, times, missing values, quality
   flags, positions, instruments, units and errors.
3. `joining.py` joins the results of several files.
"""

from xdarn.io.observations.opening import (
    ObservationsLike,
    observation_format,
    open_and_reduce,
    open_observations,
)

__all__ = ["ObservationsLike", "observation_format", "open_and_reduce", "open_observations"]
