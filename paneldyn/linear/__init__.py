"""The estimators that run on the linear GMM engine, one in each file."""
