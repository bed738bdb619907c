"""Cycling: forecasts and analyses in turn. Start reading at `cycle.py`, and then `loop.py`.

- A *cycle* is one forecast and the analysis that follows it. Its *window* is the time that it covers.
- A *step* says what is done in each window. The default one forecasts, and then analyses.
- A *leg* is a group of consecutive cycles whose observations are prepared together.
- A *batch* is a group of finished cycles of one leg, whose results are labelled and stored together.
- A *part* is one batch as it is stored. The parts are joined into the `Run` at the end.
- An *offset* is a time as a float: the model time itself, or for dates the seconds since the start.
- A *flat* ensemble is a (member, value) matrix that holds all the state variables side by side.
"""
