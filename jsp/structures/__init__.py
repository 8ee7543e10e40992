"""Structures say what s counts, how many may stay where, and what values they take.

A *unit* is one of the things that s counts: an entry, a group, a row or a singular
value. A *budget* is a set of units of which at most s may be non-zero.
"""

from jsp.structures._catalogue import entries, groups, n_of_m, per_group, rank, rows
from jsp.structures._structure import Description, Structure, custom

__all__ = [
    "Description",
    "Structure",
    "custom",
    "entries",
    "groups",
    "n_of_m",
    "per_group",
    "rank",
    "rows",
]
