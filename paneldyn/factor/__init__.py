"""Short panels with common factors: FIVU, FIVR and quasi-differencing GMM."""
