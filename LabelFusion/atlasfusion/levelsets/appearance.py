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
        """`image` is scaled to about 0..1, and `seen` is the mask of its field of view."""
        self._bins = np.round(image.clip(0, 1) * (_BINS - 1)).astype(np.uint8)
        self._seen = seen
        self._levels = np.linspace(0, 1, _BINS)
        # The background's mixture.
        self._means = np.quantile(image.clip(0, 1)[seen], (np.arange(_COMPONENTS) + 0.5) / _COMPONENTS)
        self._variances = np.full(_COMPONENTS, 0.1**2)
        self._weights = np.full(_COMPONENTS, 1 / _COMPONENTS)
        self._cost_by_bin = np.zeros((1, _BINS), np.float32)

    def fit(self, memberships: Array) -> None:
        """Fit to (labels, z, y, x) probabilities. It never makes the likelihood worse.

        A structure's mean and variance are those of the intensities, weighted by its probability. The background's
        mixture takes a few EM steps from where it was (Riklin Raviv et al., MICCAI 2009).
        """
        histograms = np.array([np.bincount(self._bins[self._seen], p[self._seen], _BINS) for p in memberships])
        background, structures = histograms[0], histograms[1:]
        for _ in range(_EM_STEPS):
            shares = self._mixture()
            shares *= background / shares.sum(axis=0)
            self._means, self._variances = self._moments(shares)
            self._weights = (shares.sum(axis=1) + 1e-9) / (shares.sum() + _COMPONENTS * 1e-9)
        log_background = np.log(self._mixture().sum(axis=0))
        log_structures = self._log_gaussians(*self._moments(structures))
        self._cost_by_bin = -np.array([log_background, *log_structures], np.float32)

    def cost(self) -> Array:
        """Minus the log-likelihood of each label at each voxel; zero outside the scan's field of view."""
        return np.where(self._seen, self._cost_by_bin[:, self._bins], 0)

    def _mixture(self) -> Array:
        """(components, bins): each of the background's Gaussians, times its weight."""
        return self._weights[:, None] * np.exp(self._log_gaussians(self._means, self._variances)) + 1e-300

    def _moments(self, counts: Array) -> tuple[Array, Array]:
        """The mean and the variance of each row's histogram."""
        total = np.maximum(counts.sum(axis=1), 1e-12)
        means = counts @ self._levels / total
        return means, np.maximum(counts @ self._levels**2 / total - means**2, _LEAST_VARIANCE)

    def _log_gaussians(self, means: Array, variances: Array) -> Array:
        squared_z_scores = (self._levels - means[:, None]) ** 2 / variances[:, None]
        return -0.5 * (squared_z_scores + np.log(2 * np.pi * variances)[:, None])
