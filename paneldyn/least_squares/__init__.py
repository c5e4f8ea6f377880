"""Least squares and 2SLS with absorbed effects: pooled, within, and local projections."""
