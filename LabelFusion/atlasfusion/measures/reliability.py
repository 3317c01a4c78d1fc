"""How well repeated measurements agree."""

from __future__ import annotations

import numpy as np
from scipy import stats

from ..data.table import Plot, plain
from ..geometry.grid import Array

_UPPER = 0.975


def intraclass_correlation(values: Array) -> tuple[float, float, float]:
    """ICC(2,1) of (scans, raters) values, and its 95% interval: one rater's absolute agreement with another.

    The interval is McGraw and Wong's, 1996. It takes three scans, and values that vary.
    """
    n, k = values.shape
    if n < 3 or k < 2 or not np.ptp(values.mean(axis=1)):
        return np.nan, np.nan, np.nan
    scans, raters = k * values.mean(axis=1).var(ddof=1), n * values.mean(axis=0).var(ddof=1)
    residuals = values - values.mean(axis=1, keepdims=True) - values.mean(axis=0) + values.mean()
    error = (residuals**2).sum() / ((n - 1) * (k - 1))
    icc = (scans - error) / (scans + (k - 1) * error + k * (raters - error) / n)
    if icc > 1 - 1e-12:
        return 1.0, 1.0, 1.0
    a = k * icc / (n * (1 - icc))
    b = 1 + (n - 1) * a
    freedom = (a * raters + b * error) ** 2 / ((a * raters) ** 2 / (k - 1) + (b * error) ** 2 / ((n - 1) * (k - 1)))
    low, high = stats.f.ppf(_UPPER, n - 1, freedom), stats.f.ppf(_UPPER, freedom, n - 1)
    rest = k * raters + (k * n - k - n) * error
    return (
        icc,
        n * (scans - low * error) / (low * rest + n * scans),
        n * (high * scans - error) / (rest + n * high * scans),
    )


def mean_with_interval(values: Array) -> tuple[float, float, float]:
    """By Student's t, at 95%."""
    half = stats.t.ppf(_UPPER, len(values) - 1) * stats.sem(values) if len(values) > 1 else np.nan
    return values.mean(), values.mean() - half, values.mean() + half


def limits_of_agreement(differences: Array) -> tuple[float, float, float]:
    """Bland and Altman's mean difference, and the limits 1.96 standard deviations below and above it."""
    half = 1.96 * differences.std(ddof=1)
    return differences.mean(), differences.mean() - half, differences.mean() + half


def bland_altman_plot(title: str, first: Array, second: Array) -> Plot:
    """Two measurements' difference against their mean, in cubic millimetres, with the limits of agreement."""
    means = (first + second) / 2
    differences = first - second
    series = {"scans": [[plain(x), plain(y)] for x, y in zip(means, differences, strict=True)]}
    for name, level in zip(("bias", "lower limit", "upper limit"), limits_of_agreement(differences), strict=True):
        series[name] = [[plain(x), plain(level)] for x in (means.min(), means.max())]
    return Plot(title, "mean, mm³", "difference, mm³", series, dots=["scans"])


def slope_with_interval(x: Array, y: Array) -> tuple[float, float, float]:
    """The least-squares slope of y on x, and its 95% interval by Student's t. It takes three points that differ."""
    if len(x) < 3 or not np.ptp(x):
        return np.nan, np.nan, np.nan
    line = stats.linregress(x, y)
    half = stats.t.ppf(_UPPER, len(x) - 2) * line.stderr
    return line.slope, line.slope - half, line.slope + half
