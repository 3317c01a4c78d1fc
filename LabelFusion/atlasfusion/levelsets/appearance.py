"""One scan's intensity model: a Gaussian for each structure, and a mixture for the background."""

from __future__ import annotations

import numpy as np

from ..geometry.grid import Array

_BINS = 128
_COMPONENTS = 4
_LEAST_VARIANCE = 0.02**2
_EM_STEPS = 5


class Appearance:
    """It works on a histogram, so fitting costs the same for any number of voxels."""

    def __init__(self, image: Array, seen: Array) -> None:
        self._bins = np.round(image.clip(0, 1) * (_BINS - 1)).astype(np.uint8)
        self._seen, self._levels = seen, np.linspace(0, 1, _BINS)
        self._means = np.quantile(image.clip(0, 1)[seen], (np.arange(_COMPONENTS) + 0.5) / _COMPONENTS)
        self._variances, self._weights = np.full(_COMPONENTS, 0.1**2), np.full(_COMPONENTS, 1 / _COMPONENTS)
        self._table = np.zeros((1, _BINS), np.float32)

    def fit(self, memberships: Array) -> None:
        """Given (labels, z, y, x) probabilities. It never makes the likelihood worse."""
        counts = np.array([np.bincount(self._bins[self._seen], p[self._seen], _BINS) for p in memberships])
        for _ in range(_EM_STEPS):
            shares = self._mixture()
            shares *= counts[0] / shares.sum(axis=0)
            self._means, self._variances = self._moments(shares)
            self._weights = (shares.sum(axis=1) + 1e-9) / (shares.sum() + _COMPONENTS * 1e-9)
        logs = [np.log(self._mixture().sum(axis=0)), *self._log_gaussians(*self._moments(counts[1:]))]
        self._table = -np.array(logs, np.float32)

    def cost(self) -> Array:
        """Minus the log-likelihood of each label at each voxel; zero outside the scan's field of view."""
        return self._table[:, self._bins] * self._seen

    def _mixture(self) -> Array:
        return self._weights[:, None] * np.exp(self._log_gaussians(self._means, self._variances)) + 1e-300

    def _moments(self, counts: Array) -> tuple[Array, Array]:
        total = np.maximum(counts.sum(axis=1), 1e-12)
        means = counts @ self._levels / total
        return means, np.maximum(counts @ self._levels**2 / total - means**2, _LEAST_VARIANCE)

    def _log_gaussians(self, means: Array, variances: Array) -> Array:
        return -0.5 * (
            (self._levels - means[:, None]) ** 2 / variances[:, None] + np.log(2 * np.pi * variances)[:, None]
        )
