"""Least squares and 2SLS with absorbed effects: pooled, the base of within, local projections."""
