"""Scores and estimates from results. `xdarn.scores` makes them public."""
