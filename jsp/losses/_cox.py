"""The loss of Cox's proportional hazards model."""

from typing import Any

from jax.typing import ArrayLike

from jsp._families.cox import Cox
from jsp._matrices import checked_matrix
from jsp.losses import _inputs
from jsp.losses._callable import Loss


def cox(
    X: Any,
    time: ArrayLike,
    event: ArrayLike,
    *,
    entry: ArrayLike | None = None,
    strata: Any = None,
    ties: str = "efron",
    weights: ArrayLike | None = None,
    ridge: ArrayLike = 0.0,
) -> Loss:
    """Cox regression: the negative log partial likelihood, divided by Σᵢ wᵢ.

    At a time with m events, let R be the sum of wⱼ exp ηⱼ over the rows at risk, T the
    same over those events, and w̄ their mean weight. That time adds

        w̄ Σₗ log(R − T l / m) − Σ wᵢ ηᵢ,    for l = 0, …, m − 1.

    Breslow's rule leaves out T. A row censored at that time is still at risk. The cost
    is O(n log n). There is no intercept, since a shift of η changes nothing.

    This is the weighted rule of R's `coxph`, in which only the weights' ratios matter
    for θ. So under Efron's rule a weight of 2 is not a repeated row, which would be
    tied with its copy. `SparsePolyakCox` reads sampling weights in the same way.

    Args:
        X: (n, d): dense, sparse, or sharded.
        time: (n,), non-negative numbers or durations, in any order. Unless they are
            traced, their order is decided in their own precision, and times that
            differ only by rounding are tied.
        event: (n,): True or 1 for an event, False or 0 for a censored row.
        entry: (n,), each before its `time`: a row is at risk in (entry, time]. For
            covariates that change, give a row for each interval. −inf is no delay.
        strata: (n,) labels. Each stratum has a baseline hazard of its own.
        ties: "efron" or "breslow".
        weights: (n,), non-negative. A row of weight 0 is left out.
        ridge: The strength of the penalty ridge ‖θ‖² / 2.

    Returns:
        The loss, of θ of shape (d,). A larger η means an earlier event.

    Raises:
        ValueError: If a time is negative, missing or not after its entry, events are
            coded otherwise, there is no event, `ties` is unknown, or shapes disagree.

    Examples:
        >>> from jsp.losses import cox
        >>> loss = cox([[1.0], [0.0]], time=[2.0, 5.0], event=[True, False])
        >>> print(f"{loss([0.0]):.4f}")  # log(2) / 2
        0.3466
    """
    X = checked_matrix(X, time=time)
    datafit = Cox.of(time, event, strata, ties, weights, X.shape, entry)
    return _inputs.linear_loss(X, datafit, 1, ridge)
