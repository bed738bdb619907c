"""Calibration of a model's parameters against all the observations at once: ES-MDA and IES.

`base.Smoother.assimilate` binds the prior to the forward model (`parameters`, `forward`) and starts a
`fitting.Fitting`. `esmda` and `ies` then choose its steps, whose arithmetic is in `updates` and `regression`.
"""
