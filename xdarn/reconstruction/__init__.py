"""Climate reconstruction: one analysis for each time, all from the same prior. Start at `running.py`."""
