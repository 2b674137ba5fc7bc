"""What a count of rare events says about their rate."""

from __future__ import annotations

from scipy.stats import chi2

CONFIDENCE = 0.95


def poisson_upper_bound(count: int) -> float:
    """The one-sided 95% bound on the expected count, after seeing `count` independent events."""
    return float(chi2.ppf(CONFIDENCE, 2 * count + 2) / 2)
