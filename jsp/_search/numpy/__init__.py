"""The best-subset search.

A *round* models the loss as a quadratic on a *pool*, which holds the support and the
units that a *screen* of all columns finds most promising. It makes a chain of moves on
that model, fits the result, and keeps it if the true loss confirms the gain. Rounds go
on until no move helps. They start from a Polyak step, from forward selection and
its beam, from backward elimination, and from random changes to the best support.
"""

from jsp._search.numpy.goals import AtMost, Goal
from jsp._search.numpy.search import Search
from jsp._search.numpy.stepwise import Stepwise

__all__ = ["AtMost", "Goal", "Search", "Stepwise"]
