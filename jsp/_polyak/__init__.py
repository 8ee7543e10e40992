"""Sparse Polyak: the paper's iteration, and the calls that run it. See `algorithm`."""
