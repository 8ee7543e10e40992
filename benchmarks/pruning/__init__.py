"""Pruning language models, beside other methods."""
