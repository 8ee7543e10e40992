"""`best_subset`: the NumPy engine on a built-in loss, with a proof on request."""

import dataclasses
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from jsp._fitting.from_loss import LossProblem, refuse
from jsp._fitting.problem import MAX_PARAMETERS, Problem
from jsp._search import proof as proofs
from jsp._search.numpy import Search
from jsp._utils import checks
from jsp._utils.trees import PyTree
from jsp.losses import Loss
from jsp.structures import Structure

# The share of the loss that writing θ down may lose before the gap counts it, and a
# floor, on the engine's scale, for the loss in that share.
_NOTICEABLE, _SMALL_LOSS = 1e-5, 1e-8


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class BestSubset:
    """What `best_subset` found, and what it proved.

    Attributes:
        theta: Shaped like `loss.zeros()`, in float64 NumPy arrays.
        value: The loss at `theta`, on the data in the precision in which it was given.
        support: The sorted columns of X that have a non-zero coefficient.
        lower_bound: No subset has a lower loss. Without `prove` it is −inf.
        gap: `value` − `lower_bound`, as a share of `value`. Where a perfect fit has a
            loss other than 0, as for counts, `value` is measured from there.
        optimal: Whether the gap is within the one that was asked for.
        nodes: How many sets of subsets the proof bounded.
        alternatives: The `n_best` best subsets, beginning with this one. Each is a
            `BestSubset` whose bound is for its own rank: fewer than i subsets have a
            loss below the i-th one's `lower_bound`.

    Examples:
        >>> import jsp
        >>> loss = jsp.losses.squared([[1.0, 0.0], [0.0, 1.0]], [1.0, 2.0])
        >>> best = jsp.best_subset(loss, 1, prove=True, n_best=2)
        >>> best
        BestSubset(support=[1], value=0.25, gap=0, optimal=True)
        >>> best.alternatives[1]
        BestSubset(support=[0], value=1, gap=0, optimal=True)
    """

    __module__ = "jsp"

    theta: PyTree
    value: float
    support: np.ndarray
    lower_bound: float
    gap: float
    optimal: bool
    nodes: int
    alternatives: tuple["BestSubset", ...] = ()

    def __repr__(self) -> str:
        support = np.array2string(self.support, separator=", ", formatter={"int": str})
        return (
            f"BestSubset(support={support}, value={self.value:.6g}, "
            f"gap={self.gap:.3g}, optimal={self.optimal})"
        )


def best_subset(
    loss: Loss,
    s: int,
    *,
    structure: Structure | None = None,
    prove: bool = False,
    n_best: int = 1,
    gap: float = 1e-4,
    time_limit: float = 60.0,
    effort: float = 1.0,
    seed: int = 0,
    progress: bool = False,
) -> BestSubset:
    """Minimise a built-in loss over θ with at most s non-zeros, compiling nothing.

    A local search in NumPy finds the subset. With `prove`, branch and bound then goes
    on until no subset can be better by more than `gap`. At the time limit or on Ctrl-C
    it returns the best subset so far, with a true bound and `optimal=False`.

    Args:
        loss: From `jsp.losses`, with concrete data.
        s: The most entries, groups or rows that may be non-zero.
        structure: `entries`, `groups` or `rows`, with any free entries and bounds.
        prove: Bound the loss of all subsets. That needs a ridge, finite bounds, more
            rows than columns, or few subsets. If it cannot work, a warning says why.
        n_best: How many subsets to list in `alternatives`. Without `prove`, they are
            the best that swaps reach.
        gap: The share of the loss by which a subset may miss the best, and yet count as
            optimal.
        time_limit: The seconds after the call at which the proof stops; it may be
            `math.inf`. The search itself is never cut short.
        effort: Scales the number of the search's restarts; 0 turns them off.
        seed: Seeds the restarts.
        progress: Print the gap on standard error, about once a second.

    Returns:
        The best subset found.

    Raises:
        TypeError: For what only `solve` takes: a plain function, a formula of your own,
            traced values, a sharded X, several budgets or a rank.
        ValueError: If a setting is out of range, X is not finite, or a subset would
            hold more than 4096 parameters.

    Examples:
        >>> import jsp, numpy as np
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(100, 500))
        >>> y = X[:, 4] - X[:, 17] + rng.normal(size=100) / 2
        >>> best = jsp.best_subset(jsp.losses.squared(X, y, ridge=0.1), 2, prove=True)
        >>> best.support, best.optimal
        (array([ 4, 17]), True)
    """
    began = time.monotonic()
    if any(map(checks.is_traced, (s, prove, n_best, gap, time_limit, effort, seed))):
        refuse("traced values, as under jit, vmap or grad")
    posed = LossProblem(loss, structure)
    problem, size = posed.problem, _size(posed.problem, s)
    for name, flag in ("prove", prove), ("progress", progress):
        if not isinstance(flag, bool | np.bool_):
            raise TypeError(f"{name} must be True or False, got {flag!r}")
    if (count := int(checks.count("n_best", n_best))) < 1:
        raise ValueError("n_best must be at least 1, got 0")
    limits = proofs.Limits(
        float(checks.setting("gap", gap, lambda v: (v >= 0) & (v < 1), "in [0, 1)")),
        began
        + float(
            checks.setting("time_limit", time_limit, lambda v: v >= 0, "non-negative")
        ),
    )
    effort = float(checks.nonnegative("effort", effort))
    whole = seed if type(seed) is int and seed >= 0 else int(checks.count("seed", seed))

    def report(message: str) -> None:
        if progress:
            print(f"jsp: {message}", file=sys.stderr, flush=True)

    search = Search(problem, effort, whole, report=report)
    if prove:
        proof = _proof(search, size, limits, count, report)
    else:
        fit = search.rehearsed(lambda own: own.multistart_if_needed(size))
        fit = fit if fit.precise else problem.polished(fit.point)
        proof = proofs.Proof(proofs.neighbours(problem, fit, count), 0)
    if proof.obstacle:
        warnings.warn(f"The subset is not proved best: {proof.obstacle}.", stacklevel=2)
    elif not (
        (search.converged and search.exhaustive) or proof.best[0].gap <= limits.gap
    ):
        warnings.warn(
            "The search could not rule out every swap in a subset of this size, so one "
            "may still help.",
            stacklevel=2,
        )
    ranked = tuple(_result(posed, each, limits, proof.nodes) for each in proof.best)
    return dataclasses.replace(ranked[0], alternatives=ranked)


def _proof(
    search: Search,
    size: int,
    limits: proofs.Limits,
    count: int,
    report: Callable[[str], None],
) -> proofs.Proof:
    """The proof from one start. Other starts wait, since an easy proof ends sooner."""
    problem = search.problem
    try:
        first = problem.polished(
            search.rehearsed(lambda own: own.single_start(size)).point
        )
    except KeyboardInterrupt:
        return proofs.Proof([proofs.Certified(search.best_known(size))], 0)
    return proofs.prove(
        problem,
        size,
        first,
        limits,
        count,
        report,
        lambda: search.rehearsed(lambda own: own.fit(size)),
    )


def _result(
    posed: LossProblem, found: proofs.Certified, limits: proofs.Limits, nodes: int
) -> BestSubset:
    theta, value, least, support = posed.published(found.fit)
    lower = float(min(least - posed.weight * (found.fit.loss - found.lower), value))
    # Float64 may be unable to hold the θ of a fit on columns very far from zero.
    lost = (value - least) / posed.weight / (abs(found.fit.loss) + _SMALL_LOSS)
    gap = float(found.gap + (lost if lost > _NOTICEABLE else 0))
    return BestSubset(theta, value, support, lower, gap, gap <= limits.gap, nodes)


def _size(problem: Problem, s: Any) -> int:
    units = problem.units
    size = min(int(checks.count("s", s)), units.count)
    columns = units.forced.size + units.widths[units.count - size :].sum()
    together = 1 if problem.quadratic or problem.datafit.separable else problem.outputs
    if (total := (columns + problem.intercept) * together) > MAX_PARAMETERS:
        raise ValueError(
            f"best_subset fits at most {MAX_PARAMETERS} parameters at once, but "
            f"s = {s} and the free entries allow {total}: lower s, or use jsp.solve "
            "without refit"
        )
    return size
