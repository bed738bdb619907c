"""One analysis: the pipeline that every filter goes down, its diagnostics and its result."""
