"""What the estimators and `SelectionInference` make of one table."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import statsmodels.api as sm

from benchmarks.calibration.tables import Cell, Table, draw
from jsp import estimators

NO_INTERVALS = "quantile", "multinomial", "ordinal"


class Outcome(NamedTuple):
    """Each is NaN where it does not apply.

    Attributes:
        chosen: Whether a column was chosen from pure noise.
        covered: Whether the treatment's 95% interval covers, if it has one.
        noted: Whether it has a note in place of an interval.
        false: Whether some column of no effect is significant at 5%.
        found: The share of the strong effects that were chosen.
        gap: If just those were, the largest relative difference from statsmodels.
    """

    chosen: float = np.nan
    covered: float = np.nan
    noted: float = np.nan
    false: float = np.nan
    found: float = np.nan
    gap: float = np.nan


def estimator(family: str, **settings: Any) -> Any:
    kind = {
        "logistic": estimators.SparsePolyakClassifier,
        "multinomial": estimators.SparsePolyakClassifier,
        "ordinal": estimators.SparsePolyakOrdinal,
        "cox": estimators.SparsePolyakCox,
    }.get(family)
    if kind is None:
        return estimators.SparsePolyakRegressor(family=family, **settings)
    return kind(**settings)


def outcome(cell: Cell, seed: int, splits: int) -> Outcome:
    """With 0 `splits`, the intervals are left out."""
    table, found = draw(cell, seed), Outcome()
    X, y, coef, params = table
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "No valid interval|There is (no|only one)")
        if cell.signal != "weak":
            model = estimator(cell.family).fit(X, y, **params)
        if cell.signal == "none":
            found = found._replace(chosen=model.support_.size > 0)
        if cell.signal == "strong":
            share = np.isin(np.flatnonzero(coef), model.support_).mean()
            found = found._replace(found=share, gap=_gap(cell, table, model))
        if cell.family in NO_INTERVALS or not splits:
            return found
        forced = estimator(cell.family, always_select=[0])
        inference = estimators.SelectionInference(forced, n_splits=splits)
        first = inference.fit(X, y, **params).summary().iloc[0]
    noted = bool(np.isnan(first.lower) and first.note)
    return found._replace(
        covered=np.nan if noted else first.lower <= coef[0] <= first.upper,
        noted=noted,
        false=(inference.p_values_[1:][coef[1:] == 0] < 0.05).any(),
    )


def _gap(cell: Cell, table: Table, model: Any) -> float:
    X, y, coef, params = table
    true, kinds, log = np.flatnonzero(coef), sm.families, sm.families.links.Log()
    if not np.array_equal(true, model.support_) or len(
        getattr(model, "separated_", ())
    ):
        return np.nan
    weights, X = params.get("sample_weight"), X[:, true]
    family = {
        "gaussian": kinds.Gaussian(),
        "logistic": kinds.Binomial(),
        "poisson": kinds.Poisson(),
        "negative_binomial": kinds.NegativeBinomial(
            alpha=getattr(model, "dispersion_", 1)
        ),
        "gamma": kinds.Gamma(log),
        "tweedie": kinds.Tweedie(log, 1.5),
    }.get(cell.family)
    with warnings.catch_warnings(action="ignore"):  # Of overflow in extreme rows.
        if family is not None:
            peer = sm.GLM(y, sm.add_constant(X), family, var_weights=weights)
            fit = peer.fit(tol=1e-12)
            theirs = (
                fit.params[1:] if fit.converged and np.isfinite(fit.llf) else np.nan
            )
        elif (
            cell.family == "cox"
            and weights is None
            and cell.columns in ("normal", "rare", "collinear")
        ):
            # Its exponentials overflow on the other columns.
            peer = sm.PHReg(y[:, 0], X, y[:, 1], strata=params.get("strata"))
            theirs = peer.fit().params
        else:
            return np.nan
    return float(np.max(abs(np.ravel(model.coef_)[true] / theirs - 1)))
