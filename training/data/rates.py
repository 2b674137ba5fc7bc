"""What a count of rare events says about their rate."""

from __future__ import annotations

from scipy.special import gammaincinv  # scipy.stats would take another second to import

CONFIDENCE = 0.95


def poisson_upper_bound(count: int) -> float:
    """The one-sided 95% bound on the expected count, after seeing `count` independent events."""
    return float(gammaincinv(count + 1, CONFIDENCE))
