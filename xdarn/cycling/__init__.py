"""Cycling a model: the time loop, its steps, and the run that results."""
