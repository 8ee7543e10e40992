"""The eager engine, in NumPy: it compiles nothing, and its shapes may vary.

A `Problem` is a loss on a matrix, with the units among which to choose. `data` makes
one from a user's sample, `search` finds best subsets, and `ranking` nested ridge fits.

Its loops call NumPy's linear algebra alone. SciPy has a thread pool of its own, and two
pools that take turns wait for each other.
"""
