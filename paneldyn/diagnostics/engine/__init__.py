"""The array mathematics of the tests for unit roots and cointegration."""
