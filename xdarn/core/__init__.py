"""The mathematics, on plain arrays.

Each method is written out here in NumPy and SciPy. Where speed matters, a compiled kernel in `core.simd`
stands in for that *plain* version, as `core.fallback` arranges. The words used throughout:

anomalies  the members less their mean, with the members along the first axis
column     all the values of the state at one position, which share their weights; their number is its *depth*
source     a point that influences the columns near it, usually an observation
taper      the localisation weight between a column and a source, from 1 down to 0
whitened   multiplied by R^-1/2, so that observation errors are independent with variance 1
Y          the whitened anomalies of H x over sqrt(members - 1), of shape (observations, members)
d          the whitened innovations R^-1/2 (y - mean H x), of shape (observations,)
"""
