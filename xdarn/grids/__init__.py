"""Where a state's values and the observations lie, and how to interpolate from one to the other.

Start with `geometry.Geometry`, which is what the rest of xdarn asks about positions. It rests on:

- `roles`, `coordinates`, `units` and `calendars`, which say what a coordinate is and read its values;
- `detection`, which works out the grid of each state variable and records it as in `placement`;
- the locators (`locators`, `horizontal`, `vertical`, `times`, `labels`), each of which turns positions along
  some dimensions into interpolation weights, and `interpolation`, which chains them;
- `metric` and `positions`, which put grid points and observations in one space, for `localisation`.
"""
