"""Curves and pairs beside boosting, on real tables and on half a million pairs."""
