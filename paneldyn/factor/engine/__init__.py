"""The nonlinear least squares of the models with common factors, on plain arrays."""
