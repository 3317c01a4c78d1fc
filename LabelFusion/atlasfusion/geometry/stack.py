"""Parallel slices that need not make a regular grid: unevenly spaced, or sheared by a tilted gantry."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from .grid import Array, Grid, transform_points, translation

_EQUAL_GAPS = 0.05
"""Gaps that differ by less than this share are the same; files round their positions."""
_SHORTEST_RUN = 3


def in_runs(gaps: Array) -> Array:
    """Tell which gaps are among three or more equal ones in a row, and so are meant rather than accidents."""
    changes = ~np.isclose(gaps[1:], gaps[:-1], rtol=_EQUAL_GAPS, atol=0)
    runs = np.cumsum(np.r_[0, changes])[: len(gaps)]
    return np.bincount(runs)[runs] >= _SHORTEST_RUN


def usual_gap(gaps: Array) -> float:
    """Give the lower median, which is itself one of the gaps."""
    return float(np.sort(gaps)[(len(gaps) - 1) // 2])


def by_height(heights: Array, tolerance: float) -> list[Array]:
    """Group indices into planes, from the lowest up. A plane ends where the next height is over `tolerance` higher."""
    order = np.argsort(heights, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(heights[order]) > tolerance) + 1)


@dataclass(frozen=True, eq=False)
class Stack:
    """Where the slices of a series lie, and the regular grid that holds them."""

    first: Grid
    """The lowest slice, as a grid that is 1 mm thick."""
    heights: Array
    """Of each slice above the first, in millimetres, ascending."""
    shifts: Array
    """(slices, 2): how many rows and columns each slice's first pixel lies from the first slice's."""
    step: float
    """The distance between the slices of the regular grid, in millimetres."""

    @classmethod
    def of(cls, first: Grid, origins: Array, thickness: float) -> Stack:
        """Stack slices whose first pixels lie at `origins`, (slices, 3) in mm. `thickness` serves for a single slice.

        The step is the smallest gap that is kept up for a run of slices, so that no detail is lost; else the usual one.
        """
        places = transform_points(np.linalg.inv(first.affine), origins.T).T
        gaps = np.diff(places[:, 0])
        step = thickness
        if len(gaps):
            step = min([usual_gap(gaps), *gaps[in_runs(gaps)].tolist()])
        return cls(first, places[:, 0], places[:, 1:], step)

    @property
    def gaps(self) -> Array:
        return np.diff(self.heights)

    def is_even(self) -> bool:
        """Tell whether each slice is within a tenth of a gap of where even spacing would put it."""
        even = np.linspace(0, self.heights[-1], len(self.heights))
        return len(even) < 3 or bool(np.abs(self.heights - even).max() <= 0.1 * even[1])

    def is_upright(self) -> bool:
        """Tell whether the slices lie over each other, to half a pixel."""
        return bool(np.ptp(self.shifts, axis=0).max() <= 0.5)

    def is_scattered(self) -> bool:
        """Tell whether they are shifted farther than a tilt of 60 degrees, or a moved field of view, would explain."""
        shift = np.ptp(self.shifts, axis=0) * self.first.spacing[1:]
        return bool((shift > np.maximum(np.sqrt(3) * self.heights[-1], self.first.extent[1:] / 2)).any())

    def tilt(self) -> float:
        """Give the angle in degrees between the slices' normal and the line through their first pixels."""
        shift = np.linalg.norm(np.ptp(self.shifts, axis=0) * self.first.spacing[1:])
        return float(np.degrees(np.arctan2(shift, self.heights[-1])))

    def missing(self) -> Array:
        """Count the slices that seem to be missing in each gap. A run of wide gaps is a protocol, and lacks none."""
        gaps = self.gaps
        if self.is_even():
            return np.zeros(len(gaps), int)
        meant = np.flatnonzero(in_runs(gaps))
        usual = np.full(len(gaps), self.step)
        if meant.size:  # the wider of the runs before and after
            after = np.searchsorted(meant, np.arange(len(gaps)))
            usual = np.maximum(gaps[meant[np.maximum(after - 1, 0)]], gaps[meant[np.minimum(after, len(meant) - 1)]])
        return np.where((gaps > 1.5 * usual) & ~in_runs(gaps), np.round(gaps / usual) - 1, 0).astype(int)

    def _corner(self) -> Array:
        return np.zeros(2) if self.is_upright() else np.floor(self.shifts.min(axis=0) + 1e-3)

    def grid(self) -> Grid:
        """Give the upright, even grid that holds every slice. For slices that make a regular grid, it is that one."""
        count = len(self.heights) if self.is_even() else round(self.heights[-1] / self.step) + 1
        step = self.heights[-1] / (count - 1) if count > 1 else self.step
        margin = np.zeros(2) if self.is_upright() else np.ceil(self.shifts.max(axis=0) - 1e-3) - self._corner()
        rows, columns = (self.first.shape[1:] + margin).astype(int).tolist()
        affine = self.first.affine @ translation([0, *self._corner()]) @ np.diag([step, 1, 1, 1])
        return Grid((count, rows, columns), affine)

    def indices(self) -> Array:
        """Give where each slice lies along the first axis of `grid`."""
        if self.is_even():
            return np.arange(len(self.heights), dtype=float)
        return self.heights / self.grid().spacing[0]

    def resampled(self, slices: Array) -> Array:
        """Put the slices' values on `grid`, by linear interpolation. What no slice shows gets their lowest value."""
        if self.is_even() and self.is_upright():
            return slices
        grid = self.grid()
        lowest = float(slices.min())

        def upright(k: int) -> Array:
            values = slices[k].astype(np.float32)
            if self.is_upright():
                return values
            offset = self._corner() - self.shifts[k]
            return ndimage.affine_transform(
                values, np.eye(2), offset, grid.shape[1:], order=1, mode="grid-constant", cval=lowest
            )

        result = np.empty(grid.shape, slices.dtype)
        for z, place in enumerate(np.interp(np.arange(len(result)), self.indices(), np.arange(len(slices)))):
            below, share = divmod(round(place, 3), 1)
            values = upright(int(below))
            if share:
                values = (1 - share) * values + share * upright(int(below) + 1)
            result[z] = values if slices.dtype.kind == "f" else np.round(values)
        return result
