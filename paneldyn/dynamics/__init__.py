"""The lag polynomials of a model, A(L) y = B(L) x + error, and the figures that follow."""
