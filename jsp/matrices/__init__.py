"""Matrices that stay on disk, for the losses and the estimators alike."""

from jsp._matrices.lazy import LazyMatrix
from jsp.matrices._arrays import hstack, lazy
from jsp.matrices._plink import open_bed

__all__ = ["LazyMatrix", "hstack", "lazy", "open_bed"]
