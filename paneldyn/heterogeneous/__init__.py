"""Panels whose slopes differ between entities: the mean group estimators."""
