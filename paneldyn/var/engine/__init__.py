"""The array mathematics of vector autoregressions."""
