"""What a fitted model shows of itself: names, a summary, plots and a compact copy."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from jsp._tables import encoding, features, inputs, summary, terms
from jsp.estimators import _alternatives, _effects
from jsp.estimators._compact import CompactModel


class Reports:
    """A mixin that reads the fitted attributes, and sets none."""

    criterion: str
    coef_: np.ndarray
    n_features_in_: int
    n_nonzero_coefs_: int
    path_coefs_: np.ndarray
    path_scores_: np.ndarray
    path_sizes_: np.ndarray
    _alternatives: dict[str, Any] | None
    _codings: list[encoding.Coding] | None
    _effects: dict[str, np.ndarray] | None
    _library: str
    _notes: Mapping[int, str]
    _scan: np.ndarray | None
    _terms: terms.Terms | None
    _variants: Any
    support_: np.ndarray

    @property
    def coef_names_(self) -> np.ndarray:
        """A name for each coefficient: its column's, or "column=level" in a factor.

        Those of any curves and pairs follow, such as "age (bend 1)" and "age:sex=male".
        """
        check_is_fitted(self)
        names = encoding.coefficient_names(self._codings, features.names(self))
        if self._terms is not None:
            names += terms.names(self._terms, names)
        return np.array(names, object)

    @property
    def reference_levels_(self) -> dict[str, str]:
        """For each factor that has one, the level from which the others differ."""
        check_is_fitted(self)
        return {
            name: encoding.shown(coding["reference"][0])
            for name, coding in summary.factors(self).items()
            if coding["reference"]
        }

    @property
    def level_counts_(self) -> dict[str, dict[str, float]]:
        """For each factor, the training rows in each of its levels, by weight."""
        check_is_fitted(self)
        factors = summary.factors(self)
        if any("counts" not in coding for coding in factors.values()):
            raise AttributeError("this model was stored without counts: fit it again")
        return {name: summary.counts(coding) for name, coding in factors.items()}

    @property
    def separated_(self) -> np.ndarray:
        """The names of the coefficients for which the likelihood has no maximum."""
        return self.coef_names_[sorted(self._notes)]

    @property
    def alternatives_(self) -> Any:
        """A table of the `n_best` models of each size tried, the lowest loss first.

        It has `size`, the `columns` by name, the training `loss`, and whether the model
        is `proved` to hold its place, and is the one `chosen`. Between those stand
        `ebic`, `aic`, `bic` and `gic`, each up to a constant, or else the size's
        held-out `score`.
        """
        check_is_fitted(self)
        if self._alternatives is None:
            raise AttributeError("this model was stored without them: fit it again")
        table = _alternatives.table(self._alternatives, features.names(self))
        return summary.in_library(table, self._library)

    def summary(self) -> Any:
        """A table of the chosen columns, the most important first.

        It has no p-values or standard errors: the usual ones are wrong after selection.
        `SelectionInference` gives valid ones. It warns if a chosen factor's reference
        level is rare, since all of that factor's coefficients are then noisy.

        Returns:
            A row for each coefficient of a chosen column, in a table of the library
            that X came from. For an array that is pandas, or without it a dict.

            - `column`: the column of X, or "a:b" for a pair.
            - `term`: the coefficient's name, as in `coef_names_`.
            - `form`: only with `curves` or `interactions`. It is "line", "levels",
              "product", "curve" or "surface". The last two have one row, with NaN for
              its coefficient: `plot_effects` shows them.
            - `chromosome`, `position`, `allele`: only if X has a PLINK file. The
              coefficient is for one copy of that allele.
            - `output`: its class or output, only if there are several.
            - `coefficient`: in the user's units.
            - `standardised`: the change in the linear predictor per standard deviation
              of the term.
            - `loss_added`: how far the training loss (as in `path_losses_`) rises if
              the column is dropped and the others are refitted. A factor or a group
              is dropped whole, so its rows share one value.
            - `ratio`: exp(coefficient), only where that is a ratio of odds, hazards,
              rates or means.
            - `reference`, `count`: only if X has factors. The level from which this one
              differs, and this one's training rows. For a number, "" and NaN.
            - `forced`: only with `always_select`, whether the column is in it.
            - `note`: under separation, the level or column that causes it. With
              `curves`, where a number's outlying rows begin.

        Raises:
            NotFittedError: Before `fit`.
            ValueError: If the model was stored by a version that kept too little.
        """
        self._check_effects("a summary")
        summary.warn_of_rare_references(self)
        return summary.in_library(summary.columns(self), self._library)

    def compact(self) -> CompactModel:
        """The model alone, for shipping: it needs only the chosen columns.

        Returns:
            A predictor that finds those columns by name, in any order and beside any
            others. It predicts the same values, and pickles.

        Raises:
            NotFittedError: Before `fit`.
        """
        check_is_fitted(self)
        return CompactModel(self)

    def plot_effects(
        self, terms: Any = None, *, output: int = 0, ax: Any = None
    ) -> Any:
        """Draw each chosen term's effect on the linear predictor, in its own units.

        A number is a line or a curve over a rug of its percentiles, and a factor has a
        point for each level. Their effects average 0 over the training rows. A pair is
        drawn together with its two main effects: as a line for each level, or as a heat
        map that is grey where no training row lay.

        Args:
            terms: Names from the summary's `column`, such as `["age", "age:sex"]`. By
                default they are the 25 most important.
            output: The row of `coef_` to draw, if there are several. The axes name it.
            ax: An array of matplotlib axes, one for each term; new ones by default.

        Returns:
            The axes, in a flat array.

        Raises:
            NotFittedError: Before `fit`.
            ValueError: If the model is empty, or has no such term or row of `coef_`.
        """
        self._check_effects("this plot")
        self._check_output(output)
        wanted = None if terms is None else inputs.listed(terms)
        return _effects.draw(self, wanted, output, ax)

    def plot_path(self, *, output: int = 0, ax: Any = None) -> Any:
        """Draw each column's effect against the size, and mark the size chosen.

        The effect is the change in the linear predictor for one standard deviation of
        the column. For a factor of three levels or more, it is the standard deviation
        of the levels' effects over the rows. For a curve or a wide pair, it is the norm
        of the standardised coefficients. The legend names the ten largest effects in
        the model chosen.

        Args:
            output: The row of `coef_` to draw, if there are several.
            ax: The matplotlib axes to draw on; new ones by default.

        Returns:
            The axes.

        Raises:
            NotFittedError: Before `fit`.
            ValueError: If `coef_` has no such row.
        """
        names, sizes = self.coef_names_.tolist(), self.path_sizes_
        from jsp.plots import _paths  # Needs an extra of its own.

        coefs = self.path_coefs_.reshape(sizes.size, -1, len(names))
        self._check_output(output)
        if getattr(self, "_spreads", None) is None:  # Version 0.2 did not keep spreads.
            ax = _paths.draw_path(sizes, coefs[:, output], names, ax)
        else:
            # The model chosen may have narrower factors than the best fit of its size.
            rows, at = coefs[:, output].copy(), sizes == self.n_nonzero_coefs_
            rows[at] = np.atleast_2d(self.coef_)[output]
            effects, names = summary.standardised_by_term(self, rows)
            chosen = np.abs(effects[at.argmax()])
            ax = _paths.draw_path(sizes, effects, names, ax, chosen)
            ax.set_ylabel("standardised effect")
        ax.axvline(self.n_nonzero_coefs_, color="0.3", linestyle=":")
        return ax

    def plot_manhattan(self, *, ax: Any = None) -> Any:
        """Draw each variant's own evidence along the genome, and mark those chosen.

        The height is −log₁₀ p in a score test of the variant alone, beside the columns
        of `always_select`, with the rows taken as independent. With one output it
        allows for the skew of rare variants and rare outcomes. A chosen variant can be
        low, if it helps only beside another.

        Args:
            ax: The matplotlib axes to draw on; new ones by default.

        Returns:
            The axes.

        Raises:
            NotFittedError: Before `fit`.
            ValueError: If X had no PLINK file, and so no positions.
        """
        check_is_fitted(self)
        if self._scan is None:
            raise ValueError(
                "a Manhattan plot needs the variants' positions: fit on an X from "
                "jsp.matrices.open_bed, or call jsp.plots.manhattan"
            )
        from jsp import plots  # Needs an extra of its own.

        at = np.flatnonzero(self._variants["chromosome"] != "")
        terms = encoding.sources(self._codings, self.n_features_in_).searchsorted(at)
        return plots.manhattan(
            self._variants["chromosome"][at],
            self._variants["position"][at],
            self._scan[terms],
            chosen=np.flatnonzero(np.isin(at, self.support_)),
            names=np.array(features.names(self), object)[at].tolist(),
            ax=ax,
        )

    def plot_scores(self, *, ax: Any = None) -> Any:
        """Draw the criterion against the size, and mark the size chosen.

        Args:
            ax: The matplotlib axes to draw on; new ones by default.

        Returns:
            The axes.

        Raises:
            NotFittedError: Before `fit`.
        """
        check_is_fitted(self)
        from jsp.plots import _drawing

        ax = _drawing.axes(ax)
        ax.plot(self.path_sizes_, self.path_scores_, ".-")
        ax.axvline(self.n_nonzero_coefs_, color="0.3", linestyle=":")
        label = "held-out score" if self.criterion == "cv" else self.criterion.upper()
        ax.set(xlabel="non-zeros, s", ylabel=label)
        ax.locator_params(axis="x", integer=True)
        return ax

    def _check_effects(self, purpose: str) -> None:
        check_is_fitted(self)
        if self._effects is None:
            raise ValueError(
                f"this model was stored without what {purpose} needs: fit it again"
            )

    def _check_output(self, output: Any) -> None:
        outputs = len(np.atleast_2d(self.coef_))
        if not (inputs.is_integer(output) and -outputs <= output < outputs):
            raise ValueError(
                f"output must be the index of one of the {outputs} row(s) of coef_, "
                f"got {output!r}"
            )
