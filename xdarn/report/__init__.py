"""The report: one self-contained HTML page about a folder of results.

A page opens with its *verdict*, a list of *findings* such as "The spread is too small", and goes on to
pictures and tables. `page` reads the folder and writes the page. `analyses`, `sweeps`, `calibration` and
`reconstruction` each build the `Content` of one kind of page. The other files each hold one subject of the
page of an analysis or a run, which is judged by instrument: see `channels`.
"""
