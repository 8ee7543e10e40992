"""Experiments in one call: seeds × sparsity levels × operators × step rules."""

from jsp.experiments._sweep import sweep

__all__ = ["sweep"]
