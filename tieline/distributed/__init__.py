"""The tree of a run, and sums and Schur complements over it."""
