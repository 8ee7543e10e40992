"""Proofs of the best subset, beside the exact solvers."""
