"""The protocol through which solvers reach a loss, and its form for any function."""
