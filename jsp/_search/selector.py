"""The SubsetSelector protocol."""

from collections.abc import Iterator, Sequence
from typing import Protocol

from jsp._fitting.problem import Fit, SparsePoint


class SubsetSelector(Protocol):
    """The models of some sizes and ridges on one sample.

    The search is one, with the problem's ridge alone, and the ranking is another. A
    size counts the units that are not forced.
    """

    @property
    def converged(self) -> bool:
        """Whether every model so far was found within the steps allowed."""

    def path(self, sizes: Sequence[int]) -> Iterator[list[SparsePoint]]:
        """For each of the increasing sizes, a model for each ridge, fit for scoring."""

    def fit(self, size: int) -> Fit:
        """The model of one size under the first ridge, fit for publishing."""
