"""Every limit on growth, rank and agreement, with its reason.

All refer to equilibrated variables, in which N has a unit diagonal, so none depends on units.
"""

from blocknorm.model.arithmetic import EPS

# The growth of rounding errors. A result has about 16 - log10(growth) digits.
SLIGHT = 1e4  # costs nothing that anyone measures, so a slower way is not worth trying for less
HALF_LOST = 1e8  # worth some work: other pivots, refinement, or a difference formed anew
DOUBT = 1e10  # may be a rank defect that rounding has hidden, so one is looked for
FEW_DIGITS = 1e-3 / EPS  # the user is warned
NO_DIGITS = 1 / EPS  # the answer is refused

# The backward error.
STABLE = 1e-10  # a stable solve leaves 1e-15, but long sums and sweeps in odd units up to 1e-11
UNSTABLE = 100 * EPS  # times the growth in a step that is not stable, which is a rough estimate
CONVERGED = 1e-6  # the relative residual up to which a user's iterative backend gives no warning

# The energy x'N x / x'D x of a combination. It is null if rounding cannot tell that from zero.
NULL_FROM_ROWS = 2e-15  # rows give it exactly, but a factor of N cannot resolve less
NULL_FROM_NORMALS = 1e-13  # each element of N is a long sum, with the rounding of that
NULL_IF_REFINED = 1e-25  # the square of what rows can resolve, with three digits to spare
NULL_IN_A_FILE = 1e-9  # text keeps fewer digits, and its author's reductions are unknown
WEAK = 0.1 / DOUBT  # a combination below this is pinned, so that the rest is beyond doubt
WEAK_IF_REFINED = 1 / HALF_LOST  # then one step of refinement restores all digits of the rest
NEGLIGIBLE = 1e-7  # of the largest part of a null vector: its noise, at the worst regular condition

# A reduction hands the rounding of eliminated terms on to what remains.
INHERITED = 1e3  # times the diagonal that remains: less is within the margin of NULL_FROM_NORMALS
NEARLY_NULL = 1e7  # the growth of a probe, from which a variable may hide a defect in such errors

# How many times a weight exceeds all else on a parameter. N keeps that many digits less of these.
TIGHT = 1e7  # a constraint then stays out of N
DROWNING = 1e11  # and so does an observation, where that is less often meant and costs more to find

# Conditions.
DEPENDENT = 1e-10  # the share of a row that is new; less would magnify its rounding to 1e-6
CANCELLED = 1e-13  # of the sizes of the terms in a sum: what is left is rounding
AGREE = 64 * EPS  # of the sizes of values: more is a contradiction, not the rounding of short sums
PIVOT = 0.1  # of a row's next element: substituting for a smaller one would magnify errors
NO_VARIANCE = 1e-19  # of a combination of functions, against theirs: well above rounding squared

# Edits. A smaller difference between two matrices is the rounding of their sums.
UNCHANGED = 1e-14

# Datums. A motion of a network is free if it meets less than this share of its diagonal.
FREE_MOTION = 1e-8  # above the rounding of files, and below any tie that holds a network in place
FREE_FROM_ROWS = 1e-10  # no file has rounded these, and a long traverse is barely stiffer
FREE_BESIDE_CONSTRAINTS = 10 * NULL_FROM_NORMALS  # these may make up nearly all of the diagonal
LOOSE_PRIOR = 1e-4  # of the weight of the observations: it moves them by 1% of their sigma
REPEATED = 1e-10  # of the variance of one coordinate: a function with less is held already


def allowed_cancellation(growth: float) -> float:
    """By how much cofactors of two origins may cancel, if each has errors of this growth."""
    return min(max(10 * DOUBT / growth, 100.0), HALF_LOST)
