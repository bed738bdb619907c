"""Reading files into Datasets, and writing results back.

To follow the reading of a state, start at `ensemble.open_ensemble`; for the writing of a result, at
`netcdf.write_datasets`. Observations are read in the sub-package `observations`.
"""
