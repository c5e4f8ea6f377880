"""Inference from estimates and their covariance: tests, the delta method and resampling."""
