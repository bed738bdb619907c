"""Climatologies, cycles, twins, sweeps and the paper's experiment."""
