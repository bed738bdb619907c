"""The vector kernels: faster ways to the results that `xdarn.core` defines. They import nothing from it.

To learn what is computed, read the NumPy version in `xdarn.core` first. A local analysis is many small matrix
problems, each too small for BLAS to run at full speed. The kernels give each problem one lane of a vector
register, and run the same steps on all the lanes.

The words used throughout:

column   all the values of the state at one position, which share their weights; their number is its *depth*
source   a point that influences the columns near it, usually an observation
taper    the localisation weight between a column and a source, from 1 down to 0
group    `LANES` neighbouring columns (4 or 8, by the processor), one in each lane
tile     `FAN` neighbouring groups, which share one search for sources
pack     one vector register: a float for each column of a group
quad     four packs side by side, such as four rows of a matrix or four values of a column
strip    four consecutive rows of a matrix, stored as one quad for each of its columns

The modules, from the bottom up:

jit, lanes, operations             compiling; packs and quads, and what can be done with them
tree, search, stacks, layout       finding the sources near each group, and their tapers
group, rows, gram, levels          loading a group's values, and forming its matrices
tridiagonal, bidiagonal, explicit  the inverse and the inverse square root of those matrices
letkf_direct, letkf_lanczos, letkf_leave_out, weights, serial, covariance, preconditioner, loops
                                   the kernels that stand in for the functions of `xdarn.core`

Compiled code often passes `np.int64(0)` or `np.bool_(True)` where `0` or `True` would seem to do. numba
compiles a function once more for each literal that it is called with, and a NumPy scalar avoids that.
"""
