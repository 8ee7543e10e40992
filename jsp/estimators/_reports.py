"""What a fitted model shows of itself: names, a summary and plots."""

import importlib.util
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from sklearn.utils.validation import check_is_fitted

from jsp.estimators._data import encoding, features


class Reports:
    """A mixin that reads the fitted attributes, and sets none."""

    criterion: str
    coef_: np.ndarray
    n_features_in_: int
    n_nonzero_coefs_: int
    path_coefs_: np.ndarray
    path_scores_: np.ndarray
    path_sizes_: np.ndarray
    _codings: list[encoding.Coding] | None
    _effects: dict[str, np.ndarray] | None
    _library: str

    @property
    def coef_names_(self) -> np.ndarray:
        """A name for each coefficient: its column's, or "column=level" in a factor."""
        check_is_fitted(self)
        names = encoding.coefficient_names(self._codings, features.names(self))
        return np.array(names, object)

    def summary(self) -> Any:
        """A table of the chosen columns, the most important first.

        It has no p-values or standard errors: the usual ones are wrong after selection.

        Returns:
            A row for each coefficient of a chosen column, in a table of the library
            that X came from. For an array that is pandas, or without it a dict.

            - `column`: the column of X.
            - `term`: the coefficient's name, as in `coef_names_`.
            - `output`: its class or output, only if there are several.
            - `coefficient`: in the user's units.
            - `standardised`: the change in the linear predictor per standard deviation
              of the term.
            - `loss_added`: how far the training loss (as in `path_losses_`) rises if
              the column is dropped and the others are refitted. A factor or a group
              is dropped whole, so its rows share one value.

        Raises:
            NotFittedError: Before `fit`.
            ValueError: If the model was stored by a version that kept too little.
        """
        check_is_fitted(self)
        if self._effects is None:
            raise ValueError(
                "this model was stored without what a summary needs: fit it again"
            )
        order = np.argsort(-self._effects["loss_added"], kind="stable")
        effects = {name: values[order] for name, values in self._effects.items()}
        terms, coef = effects["term"], np.atleast_2d(self.coef_)
        sources = encoding.sources(self._codings, self.n_features_in_)
        outputs = len(coef)
        table = {
            "column": np.array(features.names(self), str)[sources[terms]],
            "term": self.coef_names_[terms].astype(str),
        }
        table = {name: values.repeat(outputs) for name, values in table.items()}
        if outputs > 1:
            labels = getattr(self, "classes_", np.arange(outputs))
            table["output"] = np.tile(labels.tolist(), terms.size)
        table["coefficient"] = coef[:, terms].T.ravel()
        table["standardised"] = (coef[:, terms] * effects["spread"]).T.ravel()
        table["loss_added"] = effects["loss_added"].repeat(outputs)
        if importlib.util.find_spec(self._library) is None:
            return table
        return nw.from_dict(table, backend=self._library).to_native()  # type: ignore[arg-type]

    def plot_path(self, *, output: int = 0, ax: Any = None) -> Any:
        """Draw the coefficients against the size, and mark the size chosen.

        Args:
            output: The row of `coef_` to draw, if there are several.
            ax: The matplotlib axes to draw on; new ones by default.

        Returns:
            The axes.

        Raises:
            NotFittedError: Before `fit`.
        """
        names = self.coef_names_.tolist()
        from jsp import plots  # Needs an extra of its own.

        coefs = self.path_coefs_.reshape(self.path_sizes_.size, -1, len(names))
        ax = plots.coefficient_path(
            self.path_sizes_, coefs[:, output], names=names, ax=ax
        )
        ax.axvline(self.n_nonzero_coefs_, color="0.3", linestyle=":")
        return ax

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
        from jsp.plots import pyplot

        ax = pyplot.subplots(layout="constrained")[1] if ax is None else ax
        ax.plot(self.path_sizes_, self.path_scores_, ".-")
        ax.axvline(self.n_nonzero_coefs_, color="0.3", linestyle=":")
        label = "held-out score" if self.criterion == "cv" else self.criterion.upper()
        ax.set(xlabel="non-zeros, s", ylabel=label)
        ax.locator_params(axis="x", integer=True)
        return ax
