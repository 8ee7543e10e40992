"""Checks, pytrees, numerics and progress. Nothing here knows of sparsity."""
