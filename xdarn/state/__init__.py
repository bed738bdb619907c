"""An ensemble Dataset as numbers that a filter can work on, in memory or lazily in dask arrays.

- `layout` gives every state value a "flat position" in one (member, value) matrix.
- `tiling` groups the values into "columns", which share a position, and the columns into "patches".
- `columns` defines a "stage": one step of an analysis, which works on any set of columns by itself.
- `memory` and `lazy` apply stages to a whole state, patch by patch.
- `support` applies them only to the "stencil": the few values that the observation operator reads.
- `space` puts these together, and is what an analysis uses.
"""
