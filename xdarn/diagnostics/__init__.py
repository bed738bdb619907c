"""Scores and estimates computed from the results of an analysis or a run. `xdarn.scores` makes them public.

*Diagnostics* is the Dataset that an analysis or a run returns beside its ensemble. It has a row on `obs` for
each observation, with its `value`, `error_std` and `status`, and what the background and analysis predict.
"""
