"""The Family protocol, and the base of the families that are a mean over the rows.

Predictors η and responses y have shape (outputs, rows). `weights` say how often each
row counts, and `shares` are weights that sum to 1.
"""

from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple

import numpy as np

from jsp._families.arrays import Values
from jsp._families.datafit import Datafit, Rowwise


class Response(NamedTuple):
    """y on the scale on which it is fitted, so that its units change nothing.

    A fitted predictor η, less its offset, is `shift` + `scale` η in the user's units.
    The shift and the scale have shape (outputs, 1).
    """

    family: "Family"
    y: np.ndarray
    offset: np.ndarray | None
    shift: np.ndarray
    scale: np.ndarray


class HeldOut(NamedTuple):
    """How to score a fold's models.

    Attributes:
        rows: The rows whose predictors the score needs.
        deviance: The mean deviance from those predictors and the free parameters, both
            with a first axis over several models.
    """

    rows: np.ndarray
    deviance: Callable[[np.ndarray, np.ndarray], np.ndarray]


class Family:
    """A model of y given linear predictors. Nothing else asks which family it has.

    Attributes:
        name: As the estimators spell it.
        option: The regressors' parameter that the constructor takes, if any.
        requirement: What `admits` asks of y, for an error message.
        ratio: What exp(coefficient) is called, if it has a meaning.
        quadratic: Whether the curvature is constant.
        classifies: Whether y holds labels.
        censored: Whether y holds times to events, which only `informative` rows saw.
        counts: Whether y holds counts, which an exposure enters as an offset.
        nonnegative: Whether y must not be negative.
        absorbs_shifts: Whether the model has no use for an intercept.
        dispersed: Whether the variance has a free factor, which the criteria estimate.
        least_dispersion: The least value of that factor.
        tuned_jointly: Whether `tuned` maximises the likelihood, so that the final fit
            should alternate with it until both agree.
    """

    name: ClassVar[str]
    option: ClassVar[str | None] = None
    requirement: ClassVar[str] = "a finite y"
    ratio: ClassVar[str | None] = None
    quadratic: ClassVar[bool] = False
    classifies: ClassVar[bool] = False
    censored: ClassVar[bool] = False
    counts: ClassVar[bool] = False
    nonnegative: ClassVar[bool] = False
    absorbs_shifts: ClassVar[bool] = False
    dispersed: ClassVar[bool] = False
    least_dispersion: ClassVar[float] = 0.0
    tuned_jointly: ClassVar[bool] = False

    @classmethod
    def configured(cls, value: Any) -> "Family":
        """Check the user's value of `option`, and build the family with it."""
        return cls()

    @property
    def can_separate(self) -> bool:
        """Whether the likelihood may have no finite maximum."""
        return self.classifies or self.censored or self.nonnegative

    def admits(self, y: Values) -> Values:
        """A mask of the responses that are in the family's range."""
        return abs(y) < np.inf

    def lacks(self, y: np.ndarray, classes: Any) -> str | None:
        """Why no model can be fitted to y, such as "holds no event", or None."""
        return None

    def kinds(self, y: np.ndarray) -> np.ndarray | None:
        """The row labels that folds and halves should balance, if there are any."""
        return None

    def strata(self, y: np.ndarray) -> np.ndarray | None:
        """Each row's stratum, if the loss compares rows only within strata."""
        return None

    def informative(self, y: np.ndarray, shares: np.ndarray) -> float:
        """The share of the rows that the criteria count."""
        return 1.0

    def outputs(self, y: np.ndarray) -> int:
        """The number of linear predictors."""
        return len(y)

    def standardised(
        self, y: np.ndarray, offset: Any, shares: np.ndarray, intercept: bool
    ) -> Response:
        ones = np.ones((self.outputs(y), 1))
        return Response(self, y, offset, 0 * ones, ones)

    def datafit(self, y: np.ndarray, weights: np.ndarray) -> Datafit:
        raise NotImplementedError

    def start(self, y: np.ndarray, offset: Any, shares: np.ndarray) -> np.ndarray:
        """Each output's intercept in a model with no column, at least roughly."""
        return np.zeros(self.outputs(y))

    def log_probabilities(self, eta: np.ndarray, free: np.ndarray) -> np.ndarray:
        """log P(class | η), as (classes, rows), if the family `classifies`."""
        raise NotImplementedError

    def identified(self, values: np.ndarray) -> np.ndarray:
        """The conventional form of coefficients (outputs, ...) that are not unique."""
        return values

    def freedom(self, outputs: int) -> int:
        """The degrees of freedom that one column brings."""
        return outputs

    def shape_factors(
        self, eta: np.ndarray, y: np.ndarray, shares: np.ndarray
    ) -> np.ndarray:
        """Each output's mean deviance over its dispersion, if `dispersed`."""
        return np.ones(len(eta))

    @property
    def needs_tuning(self) -> bool:
        """Whether the family has a parameter that is still to be estimated."""
        return False

    def tuned(
        self, eta: np.ndarray, y: np.ndarray, shares: np.ndarray
    ) -> tuple["Family", float]:
        """The family with its own parameter estimated from η, in the user's units.

        Also returns by what share of its value the parameter has changed.
        """
        raise NotImplementedError

    def learnt(self, outputs: int) -> dict[str, Any]:
        """The estimator's attributes that show the parameter which `tuned` sets."""
        return {}

    def held_out(
        self, y: np.ndarray, weights: np.ndarray, train: np.ndarray, test: np.ndarray
    ) -> HeldOut:
        datafit = self.datafit(y[:, test], weights[test])
        return HeldOut(test, lambda eta, free: 2 * datafit.losses(eta, free).sum(-1))

    def log_likelihood(
        self, eta: np.ndarray, free: np.ndarray, y: np.ndarray, weights: np.ndarray
    ) -> float:
        """Σ w log p(y | η) in the user's units, or NaN if it has no closed form."""
        return np.nan


class Formula(Family):
    """A family whose loss is a mean over the rows of one formula.

    The formulas act entry by entry. Their defaults suit a canonical link.

    Attributes:
        smooth: Whether the slope is continuous.
        coupled: Whether `coupling` ties the outputs together.
        curvature_rate: A bound on how fast the logarithm of the curvature changes with
            η. The proofs need it.
    """

    smooth: ClassVar[bool] = True
    coupled: ClassVar[bool] = False
    curvature_rate: ClassVar[float] = np.inf

    def value(self, eta: Values, y: Values) -> Values:
        raise NotImplementedError

    def deviance(self, eta: Values, y: Values) -> Values:
        """Half the deviance: `value` less its least, computed so as not to cancel.

        Only the NumPy engine calls this method.
        """
        return self.value(eta, y)

    def mean(self, eta: Values) -> Values:
        """The inverse of the link: what a regressor predicts."""
        return eta

    def slope(self, eta: Values, y: Values) -> Values:
        return self.mean(eta) - y

    def curvature(self, eta: Values, y: Values) -> Values:
        """With v = `coupling`, a row's Hessian is diag(curvature) − v vᵀ."""
        raise NotImplementedError

    def residuals(self, eta: Values, y: Values) -> Values:
        """The slopes, but with no clipping if the loss is robust."""
        return self.slope(eta, y)

    def coupling(self, eta: Values) -> Values | None:
        return None

    def weighted_curvature(self, eta: Values, y: Values, shares: Values) -> Values:
        return shares * self.curvature(eta, y)

    def smoothings(
        self, eta: np.ndarray, y: np.ndarray, shares: np.ndarray
    ) -> Iterator["Formula"]:
        """Smooth losses for Newton's method to minimise in turn, ever closer."""
        yield self

    def steady(self) -> tuple["Formula", float]:
        """As `Datafit.steady`."""
        return self, np.inf if self.quadratic else np.log(2) / self.curvature_rate

    def datafit(self, y: np.ndarray, weights: np.ndarray) -> Datafit:
        return Rowwise(self, y, (weights / weights.sum())[None])

    def shape_factors(
        self, eta: np.ndarray, y: np.ndarray, shares: np.ndarray
    ) -> np.ndarray:
        # A useless column gains the dispersion times a χ², whatever the law of y, if
        # the dispersion is the slopes' variance over the curvature. For a GLM that is
        # Pearson's estimate with the rows weighted by their information.
        variance = self.slope(eta, y) ** 2 @ shares
        curvature = self.weighted_curvature(eta, y, shares).sum(axis=-1)
        top = 2 * (self.deviance(eta, y) @ shares) * curvature
        return np.divide(top, variance, out=np.ones(len(eta)), where=variance * top > 0)
