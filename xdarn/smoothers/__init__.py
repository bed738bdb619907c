"""Calibration of a model's parameters against all the observations at once.

`base.Smoother.assimilate` binds the prior to the forward model (`parameters`, `forward`) and starts a
`fitting.Fitting`. `esmda`, `ies` and `particle` then choose its steps, whose arithmetic is in `updates` and
`regression`.
"""
