"""The estimators beside abess and the lasso, on real and synthetic data."""
