"""Pruning a whole PyTorch module."""
