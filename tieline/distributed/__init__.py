"""The `tree` of a run with its sums and maxima, and the `schur_complement` by which areas solve together."""
