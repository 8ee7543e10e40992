"""Searches for the best support.

`compiled` and `pursuit` run in JAX, for `solve(..., refit=True)`. The others run in
NumPy: `numpy` finds best subsets, `proof` proves them, and `ranking` gives nested ridge
fits.
"""
