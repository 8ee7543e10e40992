"""Structures say what s counts: entries, groups, rows or singular values."""

from jsp.structures._kinds import Structure, entries, groups, rank, rows

__all__ = ["Structure", "entries", "groups", "rank", "rows"]
