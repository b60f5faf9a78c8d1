"""Weighted least squares. `gauss_newton` is the iteration, and `solver` runs it from a `start` on a `problem`."""
