"""What the cross-validated estimators share: the grid of sizes and ridges."""

from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from jsp.estimators._base import SparsePolyakModel
from jsp.estimators._data import inputs
from jsp.estimators._data.task import Sample, Settings
from jsp.estimators._sizing import grid
from jsp.estimators._sizing.choice import Choice


class GridModel(SparsePolyakModel):
    """Comes before the regressor or the classifier among a class's bases."""

    sizes: Any
    alphas: Any
    rule: str

    def plot_scores(self, *, ax: Any = None) -> Any:
        """Draw the held-out score against the size for each ridge, and mark the choice.

        Args:
            ax: The matplotlib axes to draw on; new ones by default.

        Returns:
            The axes. The chosen ridge has a band of one standard error.

        Raises:
            NotFittedError: Before `fit`.
        """
        check_is_fitted(self)
        from jsp import plots  # Needs an extra of its own.

        return plots.score_grid(
            self.sizes_,
            self.alphas_,
            self.cv_scores_,
            self.cv_standard_errors_,
            chosen=(self.n_nonzero_coefs_, self.alpha_),
            ax=ax,
        )

    def _choose(
        self, sample: Sample, y: np.ndarray, settings: Settings, sample_groups: Any
    ) -> Choice:
        rule = inputs.option("rule", self.rule, grid.RULES)
        try:
            sizes = inputs.sizes(
                self.sizes, settings, settings.family.outputs(sample.y)
            )
        except ValueError as error:
            raise ValueError(str(error).replace("n_nonzero_coefs", "sizes")) from None
        alphas = None
        if self.alphas is not None:
            given = inputs.listed(self.alphas)
            alphas = np.unique([inputs.number("each of alphas", a) for a in given])
            if not alphas.size:
                raise ValueError("alphas must not be an empty list")
        splits, scorer = self._splits(sample, y, sample_groups), self._scorer(sample, y)
        return grid.choose_on_grid(
            sample, settings, sizes, alphas, rule, splits, scorer, self._report
        )

    def _publish(
        self, choice: Choice, sample: Sample, y: np.ndarray, settings: Settings
    ) -> None:
        assert isinstance(choice, grid.GridChoice)
        self.sizes_, self.alphas_ = choice.sizes, choice.alphas
        self.fold_scores_ = choice.fold_scores
        self.cv_scores_ = choice.fold_scores.mean(axis=0)
        self.cv_standard_errors_ = grid.standard_errors(choice.fold_scores)
        self.ridges_ = np.zeros(settings.unit_of.size)
        self.ridges_[choice.fit.point.support] = choice.ridges
        super()._publish(choice, sample, y, settings)
