"""Proving a subset best, by branch and bound.

A *node* stands for all subsets of one size that hold some units and lack others. A
*bounder* says how low their loss can be. A node that cannot beat the best subsets known
is closed, and any other is split.
"""

from jsp._search.proof.leaders import Certified, neighbours
from jsp._search.proof.tree import Limits, Proof, prove

__all__ = ["Certified", "Limits", "Proof", "neighbours", "prove"]
