"""Matrices that stay where they are stored, and are decoded a few columns at a time."""
