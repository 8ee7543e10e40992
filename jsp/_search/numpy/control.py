"""The search's tuning constants, each with the case that needs it.

Work is counted in multiplications.
"""

# The units beside the support in a pool. With fewer, correlated-linear takes more
# screens. A support of more than twice as many gets half its own number.
CANDIDATES = 48
# The most parameters that those candidates may have. A move costs the square of this.
POOL_PARAMETERS = 768
# Up to this many outputs each have their own curvature in a pool. More share one.
SEPARATE_OUTPUTS = 8
# A unit can gain this many times what the model of a loss that is not quadratic says,
# as it does on nearly separable classes.
OPTIMISM = 1.5
# The single moves that the true loss may refuse in a round: in passing, and at most in
# the last round on a small problem, where they decide whether a swap helps.
FEW_TRIALS, MANY_TRIALS = 3, 64
TRIAL_WORK = 2**20  # The last round gets this work ÷ that of a pass over X in trials.
# Forward selection fits this many candidates where it cannot trust the model.
FORWARD_TRIALS = 6
# An exact screen of this work costs no more than the rest of a round.
CHEAP_SCREEN = 2**24
# After a round with so few moves, the gradient alone has little more to show.
FEW_MOVES = 3
# The entries of the support's rows of the Hessian. Past this a screen would take
# gigabytes, and goes by the gradient alone.
SCREEN_ENTRIES = 2**26
# The fewest and most Gram rows that forward selection reads in one pass over a large X,
# and the number of columns among which it picks them. Row by row, wide-linear would
# take twice as long.
ROWS_PER_PASS, LOOK_AHEAD = (24, 64), 256
# The work that restarts may take at an effort of 1, and their least and most number.
# The gene tables need the most. Fewer than the fewest seldom find anything.
RESTART_WORK, RESTARTS = 2**28, (4, 32)
# The share of the restarts that a criterion's chosen size gets, if there is no beam.
# All of them would double the time of a fit.
BRIEFLY = 0.4
# Restarts end once this share of them has led back to the best support, as all do on
# an easy table.
RETURNS = 1 / 3
# The fewest and most supports in a beam, the work of one step, and the last size. On
# riboflavin and gasoline a beam lowers EBIC by 5 and 14, in the time of three restarts.
BEAM, BEAM_WORK, BEAM_SIZES = (4, 80), 2**23, 16
# Backward elimination starts from at most this many parameters. If those are not all,
# they are the collinear columns and this many units from forward selection.
BACKWARD_PARAMETERS, BESIDE_COLLINEAR = 256, 16
# Elimination triples the time on a nearly square table, so it needs this p-value there.
NOISE_LEVEL = 0.05
# Swaps get trapped only where the support leaves some column less than this share of
# its curvature, as in spectra. correlated-linear leaves a tenth.
COHERENT = 0.07
# Unless the loss is quadratic, forward selection to a given size may take this work.
# On paper-logistic it would double the time, and end above the other start.
FORWARD_WORK = 2**32
# Under a hierarchy, this many additions are tried as the first half of a swap.
NESTED_SWAPS = 4
# Under a hierarchy, a screen is exact while the support's rows of the Hessian have this
# many entries. Each row takes a pass over all the pairs.
NESTED_SCREEN_ENTRIES = 2**19
