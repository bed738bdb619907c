"""Observations as a table: checking them, matching them to the state's variables, and thinning them.

Reading them from files is in `xdarn.io.observations`, and the operator H is in `xdarn.operators`.
"""
