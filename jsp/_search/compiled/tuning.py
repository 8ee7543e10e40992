"""Every tuning constant of the search, with the case that needs it.

The cases are those of `benchmarks/cases.py` and `benchmarks/overlapping.py`, and the
real data sets. Work is counted in the multiplications of a pass over X, of which a CPU
core makes some 4 · 10⁹ a second.
"""

# A pool holds at least and at most this many parameters beside the support. With more,
# its Hessian costs more than the passes that it saves on wide-linear.
POOL = 16, 64
# A pool holds this many wide units even so, or the search on "groups" needs a pass
# for each swap.
FEWEST_CANDIDATES = 12
# The most entries in an array that the search may do without. It keeps a refit on the
# sparse 20,000 × 1,000,000 matrix within memory.
LARGEST_ARRAY = 2**25

# The work that one turn of a compiled loop costs, however small its arrays.
TURN = 2**14
# How many times faster a product of two matrices multiplies than a pass does.
MATMUL_SPEED = 8
# Work of less than a tenth of a second, which is spent without asking whether it pays.
# It gives riboflavin its restarts, and correlated-linear none.
SMALL_WORK = 2**28
# The fewest random restarts that are worth starting, and the most that an effort of 1
# makes. With 32, the search equals exhaustive search on 95 of 100 small problems.
RESTARTS = 4, 32
# Restarts may take this many times the work of the search before them. On pairs of
# near copies with a dense truth, they would otherwise take 26 times and gain nothing.
RESTART_SHARE = 2
# A restart ends after this many rounds, beside one for each slot. With separable
# classes the loss could fall a little for ever.
ROUNDS_PER_RESTART = 100
# A path solves at most this many sizes alone, which keeps it within 8 solves on
# riboflavin.
SIZES_ALONE = 4

# Columns are coherent if the support leaves one of them less than this share of its
# curvature. Swaps then get trapped, as on the spikes, and forward selection pays.
COHERENT = 0.07
# Columns are nearly orthogonal if each keeps this share. A close fit is then not
# restarted, which keeps the batch of 2,000 signals cheap, and a path on wide-linear
# needs no exact screens.
ORTHOGONAL = 1 / 3
# A fit is close if it explains this many times what it leaves unexplained, and the
# logarithm of that ratio is this many times what columns of noise reach. With few
# rows, as in riboflavin, a wrong support can pass the first test.
CLOSE_FIT, BEYOND_CHANCE = 20, 2.5

# A round with no more moves than this shows that the gradient has little left to
# offer. Turning to the exact screen then saves a pass on wide-linear.
FEW_MOVES = 3
# The quadratic model of a logistic loss on correlated columns can understate what a
# unit gains by this factor.
OPTIMISM = 1.25
# A step or a chain that fails is tried again this many times shorter.
BACKTRACKING = 4

# A Newton step on the Poisson loss can be too long by nearly this factor. The line
# search gives up once it has scaled a step by more.
MAX_STEP_SCALING = 1e12
# A fit stops after this many steps in a row that gain only rounding. The quantile loss
# makes runs of such steps at a kink, and then goes on falling.
PATIENCE = 16
# A fit may evaluate the loss this often for each parameter. Only kinks need as many.
EVALUATIONS_PER_PARAMETER = 40
