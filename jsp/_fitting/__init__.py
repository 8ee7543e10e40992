"""Fitting a model on a given support, in float64 NumPy.

A `Problem` is a loss on a matrix, with the units among which to choose. `prepared`
makes one from an estimator's sample. The searches, proofs and inference all fit here.

The loops call NumPy's linear algebra alone. SciPy has a thread pool of its own, and two
pools that take turns wait for each other.
"""
