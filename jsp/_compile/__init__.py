"""Tracing users' functions, and keeping the programs compiled from them."""
