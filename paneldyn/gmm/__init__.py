"""The IV and GMM estimators, one in each file, with their engines in the folders below."""
