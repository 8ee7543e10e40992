"""Choosing among sizes, by a criterion or by cross-validation."""
