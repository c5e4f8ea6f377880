"""What every estimator shares: the model, the results, covariances and the delta method."""
