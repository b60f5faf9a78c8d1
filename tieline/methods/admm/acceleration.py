"""Anderson's (1965) extrapolation of a fixed-point iteration whose vector is spread over the areas.

Only inner products leave an area. They are added up once every few iterations, which for a linear iteration
loses nothing (Suryanarayana, Pratapa and Pask, 2019).
"""

import numpy as np

from tieline.numerics.arrays import Floats

_MEMORY = 100
# Added to the diagonal of the normalised products, which are singular once the iteration has nothing new to show.
_RIDGE = 1e-13


class Anderson:
    """Remembers how the iteration's result and its residual changed from each step to the next."""

    def __init__(self, size: int) -> None:
        self._size = size
        self.forget()

    def forget(self) -> None:
        self._results, self._residuals = np.empty((2, 0, self._size))
        self._products = np.empty((0, 0))

    def products(self, results: Floats, residuals: Floats, weighted: Floats) -> Floats:
        """Take in consecutive steps, and give this area's part of the new inner products.

        `weighted` are the residuals times the metric. The last row is for the last residual itself.
        """
        self._results = np.vstack([self._results, np.diff(results, axis=0)])[-_MEMORY:]
        self._residuals = np.vstack([self._residuals, np.diff(residuals, axis=0)])[-_MEMORY:]
        return np.asarray(np.vstack([np.diff(weighted, axis=0), weighted[-1]]) @ self._residuals.T)

    def mixture(self, products: Floats) -> Floats:
        """At the root: the combination of past changes that leaves the least residual."""
        new, size = products[:-1], products.shape[1]
        old = size - len(new)
        whole = np.zeros((size, size))
        whole[:old, :old] = self._products[len(self._products) - old :, len(self._products) - old :]
        whole[old:], whole[:, old:] = new, new.T
        self._products = whole
        scale = np.maximum(whole.diagonal(), 1e-200) ** -0.5
        values, vectors = np.linalg.eigh(whole * scale * scale[:, None])
        return np.asarray(scale * (vectors @ (vectors.T @ (scale * products[-1]) / (np.abs(values) + _RIDGE))))

    def extrapolated(self, result: Floats, mixture: Floats) -> Floats:
        return np.asarray(result - mixture @ self._results)
