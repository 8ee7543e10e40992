"""Pruning distilgpt2 with jsp and with other methods."""
