"""Tests that stand apart from any one estimator."""
