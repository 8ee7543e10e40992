"""The protocol by which folds, stability selection and inference fit models."""

from collections.abc import Iterator, Sequence
from typing import Protocol

from jsp._fitting.problem import Fit, SparsePoint


class SubsetSelector(Protocol):
    """The models of some sizes and ridges on one sample.

    `Subsets` implements it with the problem's ridge alone, and `Ranking` with many. A
    size counts the units that are not forced.
    """

    @property
    def converged(self) -> bool:
        """Whether every model so far was found within the steps allowed."""

    def path(self, sizes: Sequence[int]) -> Iterator[list[SparsePoint]]:
        """For each of the increasing sizes, a model for each ridge, to be scored."""

    def fit(self, size: int) -> Fit:
        """The model of one size under the first ridge, to full precision."""
