"""Genome-wide fits from a PLINK file, beside adelie's lasso."""
