"""One self-contained page about an analysis, a run or a sweep: a verdict, then the pictures."""
