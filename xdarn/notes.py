"""The keys under which xdarn keeps notes in the `encoding` of a Dataset that the user holds between calls.

This is all that xdarn keeps there. Within one call, values are passed as arguments.

xarray keeps an `encoding` through selection and assignment, but drops it in arithmetic, in `concat` and on
writing. So any note may be lost, and each says below what happens without it.
"""

#: On an ensemble: the files that its members came from, as an `io.members.Origins`. Without it, members are
#: written as new files, not as copies of their restart files, and messages name a member by its label alone.
ORIGINS = "xdarn_members"

#: On the analysis of an `EnKF`: the keys of the observations that its members were perturbed for, so that the
#: same perturbations are not used twice. Without it, new ones are drawn only if the members turn out to be
#: correlated with the old.
PERTURBED = "xdarn_perturbed"

#: On a single state: the names of its state variables, which it has no dimension `member` to mark. Without
#: it, every data variable is written as state.
STATE_NAMES = "xdarn_state"

#: On observations: true if a file of many variables was read whole. Rows of variables that the state lacks
#: are then marked `other_variable`. Without it, such rows are refused.
ALL_VARIABLES = "all_variables"

#: On observations: true if the user listed the fill values, so that any -999 that is left is real data.
#: Without it, the usual fill values count as missing.
FILLS_KNOWN = "fills_known"

#: On the `time` of observations: true if it was read from text that named no calendar. Its dates are then
#: taken in the state's calendar. Without it, dates in another calendar than the state's are refused.
CALENDAR_UNSTATED = "calendar_unstated"

#: On a selection of a run's observations: the instruments of the whole run. Without it, a setting that names
#: an instrument which is absent from the selection draws a warning.
INSTRUMENTS = "xdarn_instruments"
