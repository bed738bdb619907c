"""Climatologies from a model run or an archive, and ensembles drawn from them.

A climatology is an ensemble whose sample mean and covariance (divisor n - 1) are the long-term ones. Its
members are not states that ever occurred, but just enough combinations of them to have those moments.
"""
