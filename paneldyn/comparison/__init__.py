"""Several fits side by side, ours and those of statsmodels and linearmodels."""
