"""Vector autoregressions with Granger tests, on series and on panels."""
