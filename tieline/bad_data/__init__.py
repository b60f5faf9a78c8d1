"""Bad data. `assessment` leads from `chi_square`, by way of `largest_normalised_residual`, to `verdicts`."""
