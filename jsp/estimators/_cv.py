"""What the cross-validated estimators share: the grid of sizes and ridges."""

import dataclasses
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from jsp._fitting.prepared import Prepared
from jsp._fitting.task import Task
from jsp._search.selector import SubsetSelector
from jsp._sizing import grid
from jsp._sizing import sizes as sizing
from jsp._sizing.choice import Choice
from jsp._tables import inputs
from jsp.estimators import _scoring
from jsp.estimators._base import SparsePolyakModel


class GridModel(SparsePolyakModel):
    """A mixin that chooses on the grid. List it before the base estimator."""

    sizes: Any
    alphas: Any
    rule: str
    criterion = "cv"
    alpha = 0.0  # Each fit on the grid brings its own ridge.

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

    def _choose(self, task: Task, prepared: Prepared) -> Choice:
        rule = inputs.option("rule", self.rule, grid.RULES)
        alphas = None
        if self.alphas is not None:
            given = inputs.listed(self.alphas)
            alphas = np.unique([inputs.number("each of alphas", a) for a in given])
            if not alphas.size:
                raise ValueError("alphas must not be an empty list")
        sizes, folds = self._sizes(task), self._folds(task, prepared)
        linear = None
        if (own := task.linear) is not None:
            # The same family and splits make the two grids' scores comparable.
            settings = dataclasses.replace(own.settings, family=prepared.family)
            whole = Prepared(own.sample.take(), settings)
            linear = folds.of(own.sample, whole, _scoring.held_out_scorer(self, own))
        return grid.choose_on_grid(folds, sizes, alphas, rule, self._report, linear)

    def _has_default_ridge(self) -> bool:
        return self.alphas is None

    def _sizes(self, task: Task) -> list[int] | None:
        return sizing.asked("sizes", self.sizes, task.settings, task.outputs)

    def _selector(
        self, task: Task, prepared: Prepared, alpha: float | None
    ) -> SubsetSelector:
        return grid.ranking_on(prepared, np.array([alpha]))

    def _publish(self, choice: Choice, task: Task) -> None:
        assert isinstance(choice, grid.GridChoice)
        self.sizes_ = np.array(choice.sizes) + task.settings.forced_units
        self.alphas_, self.fold_scores_ = choice.alphas, choice.fold_scores
        self.cv_scores_ = choice.fold_scores.mean(axis=0)
        self.cv_standard_errors_ = grid.standard_errors(choice.fold_scores)
        self.ridges_ = np.zeros(task.settings.unit_of.size)
        self.ridges_[choice.fit.point.support] = choice.fit.ridges
        super()._publish(choice, task)
