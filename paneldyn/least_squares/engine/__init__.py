"""The array mathematics of least squares: rows, regressions, sandwiches and corrections."""
