"""The array mathematics of vector autoregressions and of Granger tests."""
