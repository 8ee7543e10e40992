"""`StabilitySelector`."""

import math
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import clone
from sklearn.utils import check_random_state
from sklearn.utils.metadata_routing import MetadataRouter
from sklearn.utils.validation import check_is_fitted

from jsp._inference import halves
from jsp._tables import features, inputs
from jsp.estimators import _routing
from jsp.estimators._base import SparsePolyakModel
from jsp.estimators._selectors import Selector


class StabilitySelector(Selector):
    """A transformer that keeps the columns chosen on most half-samples of the rows.

    This is stability selection (Meinshausen and Bühlmann, 2010), on complementary pairs
    of halves (Shah and Samworth, 2013). If a half chooses q of p columns on average,
    then at a threshold π above 1/2,

        E[number of false selections] ≤ q² / ((2π − 1) p).

    The bound assumes that the rows (or their groups) are independent, that all useless
    columns are equally likely to be chosen, and that the estimator does no worse than
    choosing at random. A useless column that is correlated with a useful one breaks the
    second assumption. The size must also be fixed beforehand: where the estimator
    chooses its own, once and on all rows, the bound is a guide only.

    Args:
        estimator: Any estimator of `jsp.estimators` that fits a model. Its size, and a
            ridge that it cross-validates, are used on every half, with no random
            restarts. Give it somewhat more than the number of columns expected.
        n_resamples: The number of halves. Classes, or events, are split evenly.
        threshold: The share of halves that must choose a column, above 0 and up to 1.
        random_state: Seeds the halves.

    Attributes:
        frequencies_: For each column of X, the share of halves that chose it.
        support_: The indices of the columns whose frequency reaches `threshold`.
        false_selection_bound_: The bound above. It counts a factor or a group once, and
            leaves out `always_select`. It is infinite for a threshold up to 1/2.
        n_nonzero_coefs_: The size used on each half.
        n_features_in_: The number of columns of X.
        feature_names_in_: Their names, if X had any.

    Examples:
        >>> import numpy as np
        >>> from jsp.estimators import SparsePolyakRegressor, StabilitySelector
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(200, 60))
        >>> y = X[:, 4] - X[:, 17] + rng.normal(size=200)
        >>> selector = StabilitySelector(SparsePolyakRegressor(4), threshold=0.9)
        >>> selector.fit(X, y).support_, round(selector.false_selection_bound_, 2)
        (array([ 4, 17]), 0.33)
    """

    __metadata_request__fit: ClassVar = {"groups": True, "sample_groups": True}

    def __init__(
        self,
        estimator: Any,
        n_resamples: int = 100,
        threshold: float = 0.6,
        *,
        random_state: Any = 0,
    ) -> None:
        self.estimator = estimator
        self.n_resamples = n_resamples
        self.threshold = threshold
        self.random_state = random_state

    def fit(self, X: Any, y: Any, **fit_params: Any) -> Self:
        """Fit the estimator on each half, and count how often it chooses each column.

        Args:
            X: As for the estimator.
            y: As for the estimator.
            **fit_params: `sample_weight`, `offset` or `strata`, which a row keeps in
                each half that draws it. `groups` or `sample_groups`, a label for each
                row: rows with one label fall into the same half.

        Returns:
            The selector, fitted.

        Raises:
            TypeError: If the estimator is not one of `jsp.estimators`.
            ValueError: For data or a parameter that cannot be used, which it names.
        """
        self.__dict__.pop("support_", None)
        if not isinstance(self.estimator, SparsePolyakModel):
            raise TypeError(
                "StabilitySelector needs an estimator of jsp.estimators, such as "
                f"SparsePolyakRegressor(10), got {type(self.estimator).__name__}"
            )
        count = inputs.count("n_resamples", self.n_resamples, 1)
        if not inputs.number("threshold", self.threshold, positive=True) <= 1:
            raise ValueError(f"threshold must be at most 1, got {self.threshold!r}")
        model: Any = clone(self.estimator)
        own: dict[str, Any] = {
            k: fit_params.pop(k) for k in ("groups", "sample_groups") if k in fit_params
        }
        task = model._read_task(
            X, y, {**_routing.for_estimator(self, fit_params), **own}
        )
        rng = check_random_state(self.random_state)
        found = halves.selections(model, model._with_terms(task), count, rng)

        self._copy_columns(model)
        self.frequencies_, self.n_nonzero_coefs_ = found.frequencies, found.size
        margin = (2 * self.threshold - 1) * max(found.candidates, 1)
        bound = found.mean_chosen**2 / margin if margin > 0 else math.inf
        self.false_selection_bound_ = bound
        self.support_ = np.flatnonzero(self.frequencies_ >= self.threshold)
        return self

    def plot_frequencies(self, *, top: int = 20, ax: Any = None) -> Any:
        """Draw the highest frequencies as bars, against the threshold.

        Args:
            top: The most columns to draw.
            ax: The matplotlib axes to draw on; new ones by default.

        Returns:
            The axes.

        Raises:
            NotFittedError: Before `fit`.
        """
        check_is_fitted(self)
        from jsp.plots import _drawing  # Needs an extra of its own.

        order = np.argsort(-self.frequencies_, kind="stable")
        order = order[: inputs.count("top", top, 1)]
        names, rows = features.names(self), np.arange(order.size)
        colours = np.where(np.isin(order, self.support_), "C0", "0.7")
        ax = _drawing.axes(ax, order.size)
        ax.barh(rows, self.frequencies_[order], color=colours.tolist())
        ax.axvline(self.threshold, color="0.3", linestyle=":")
        _drawing.name_rows(ax, [names[i] for i in order])
        ax.set(xlabel="share of half-samples that chose the column", xlim=(0, 1))
        return ax

    def get_metadata_routing(self) -> MetadataRouter:
        """What `fit` consumes and passes on, for scikit-learn's metadata routing.

        Returns:
            A router that takes `groups`, and whatever the estimator's `fit` asks for.
        """
        return super().get_metadata_routing().add_self_request(self)
