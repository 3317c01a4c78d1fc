"""How well repeated measurements agree."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special  # its quantiles are those of scipy.stats, which takes a second to import

from ..data.table import Plot, plain
from ..geometry.grid import Array

_QUANTILE = 0.975
"""Of a two-sided 95% interval."""


class Estimate(NamedTuple):
    """A value, and the ends of its 95% interval."""

    value: float
    low: float
    high: float


def intraclass_correlation(values: Array) -> Estimate:
    """Compute ICC(2,1) of (scans, raters) values, and its 95% interval: one rater's absolute agreement with another.

    For n scans and k raters, `ICC = (MSR - MSE) / (MSR + (k - 1) MSE + k (MSC - MSE) / n)`, with the two-way analysis
    of variance's mean squares for rows (scans), columns (raters) and error. The interval is that of ICC(A,1) in
    McGraw and Wong, 1996. All is NaN with fewer than three scans or two raters, or if the scans do not differ.
    """
    n, k = values.shape
    if n < 3 or k < 2 or not np.ptp(values.mean(axis=1)):
        return Estimate(np.nan, np.nan, np.nan)
    msr = k * values.mean(axis=1).var(ddof=1)
    msc = n * values.mean(axis=0).var(ddof=1)
    residuals = values - values.mean(axis=1, keepdims=True) - values.mean(axis=0) + values.mean()
    error_freedom = (n - 1) * (k - 1)
    mse = (residuals**2).sum() / error_freedom
    icc = (msr - mse) / (msr + (k - 1) * mse + k * (msc - mse) / n)
    if icc > 1 - 1e-12:
        return Estimate(1.0, 1.0, 1.0)

    # Satterthwaite's degrees of freedom for a MSC + b MSE.
    a = k * icc / (n * (1 - icc))
    b = 1 + (n - 1) * a
    freedom = (a * msc + b * mse) ** 2 / ((a * msc) ** 2 / (k - 1) + (b * mse) ** 2 / error_freedom)
    f_low = special.fdtri(n - 1, freedom, _QUANTILE)
    f_high = special.fdtri(freedom, n - 1, _QUANTILE)
    disagreement = k * msc + (k * n - k - n) * mse
    low = n * (msr - f_low * mse) / (f_low * disagreement + n * msr)
    high = n * (f_high * msr - mse) / (disagreement + n * f_high * msr)
    return Estimate(icc, low, high)


def mean_with_interval(values: Array) -> Estimate:
    """Compute the mean and its 95% interval, `mean ± t s / sqrt(n)`, by Student's t. One value has no interval."""
    n, mean = len(values), values.mean()
    half_width = special.stdtrit(n - 1, _QUANTILE) * values.std(ddof=1) / np.sqrt(n) if n > 1 else np.nan
    return Estimate(mean, mean - half_width, mean + half_width)


def limits_of_agreement(differences: Array) -> Estimate:
    """Compute Bland and Altman's mean difference, and the limits 1.96 standard deviations below and above it."""
    mean = differences.mean()
    half_width = 1.96 * differences.std(ddof=1)
    return Estimate(mean, mean - half_width, mean + half_width)


def bland_altman_plot(title: str, first: Array, second: Array) -> Plot:
    """Plot two measurements' difference against their mean, in cubic millimetres, with the limits of agreement."""
    means = (first + second) / 2
    differences = first - second
    series = {"scans": [[plain(x), plain(y)] for x, y in zip(means, differences, strict=True)]}
    for name, level in zip(("bias", "lower limit", "upper limit"), limits_of_agreement(differences), strict=True):
        series[name] = [[plain(x), plain(level)] for x in (means.min(), means.max())]
    return Plot(title, "mean, mm³", "difference, mm³", series, dots=["scans"])


def slope_with_interval(x: Array, y: Array) -> Estimate:
    """Fit the least-squares slope of y on x, with its 95% interval by Student's t. It needs three points."""
    if len(x) < 3 or not np.ptp(x):
        return Estimate(np.nan, np.nan, np.nan)
    (slope, _), covariance = np.polyfit(x - x.mean(), y, 1, cov=True)
    half_width = special.stdtrit(len(x) - 2, _QUANTILE) * np.sqrt(covariance[0, 0])
    return Estimate(slope, slope - half_width, slope + half_width)
