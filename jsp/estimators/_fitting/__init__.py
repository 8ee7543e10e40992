"""The best model of a given size."""
