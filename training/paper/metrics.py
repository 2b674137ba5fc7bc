"""The figures of one run, and the tests between two. An undefined figure is None, never zero."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.stats import binomtest
from sklearn.metrics import average_precision_score, roc_auc_score

from firmware_py.frames import Array

FIGURES = ("f1", "precision", "recall", "fpr", "roc_auc", "pr_auc")
BLOCKS = 50  # windows overlap, so they are resampled in long runs
RESAMPLES = 1000


def figures(attack: Array, scores: Array, flagged: Array, t_us: Array) -> dict[str, Any]:
    hits, false, missed = (int(cell.sum()) for cell in _cells(attack, flagged))
    ranked = bool(attack.any() and not attack.all())
    caught = flagged[attack].nonzero()[0][:1]
    return {
        "f1": _ratio(2 * hits, 2 * hits + false + missed) if attack.any() else None,
        "precision": _ratio(hits, hits + false),
        "recall": _ratio(hits, hits + missed),
        "fpr": _ratio(false, len(attack) - hits - missed),
        "roc_auc": float(roc_auc_score(attack, scores)) if ranked else None,
        "pr_auc": float(average_precision_score(attack, scores)) if ranked else None,
        "delay_windows": int(caught[0]) if hits else None,
        "delay_ms": float(t_us[attack][caught[0]] - t_us[attack][0]) / 1000 if hits else None,
    }


def paired_tests(attack: Array, raw: Array, residual: Array, seed: int) -> dict[str, Any]:
    """The block bootstrap's 95% interval for the gain in F1, and McNemar's exact test."""
    starts = np.unique(np.linspace(0, len(attack), BLOCKS, endpoint=False).astype(int))
    draws = np.random.default_rng(seed).integers(len(starts), size=(RESAMPLES, len(starts)))

    def resampled_f1(flagged: Array) -> Array:
        hits, false, missed = (
            np.add.reduceat(cell, starts, dtype=int)[draws].sum(axis=1)
            for cell in _cells(attack, flagged)
        )
        f1: Array = 2 * hits / np.maximum(2 * hits + false + missed, 1)
        return f1

    low, high = np.quantile(resampled_f1(residual) - resampled_f1(raw), [0.025, 0.975])
    differ = raw != residual
    wins, count = int((differ & (residual == attack)).sum()), int(differ.sum())
    return {
        "gain_low": float(low) if attack.any() else None,
        "gain_high": float(high) if attack.any() else None,
        "mcnemar_p": float(binomtest(wins, count).pvalue) if count else None,
    }


def _cells(attack: Array, flagged: Array) -> tuple[Array, Array, Array]:
    return attack & flagged, ~attack & flagged, attack & ~flagged


def _ratio(part: int, whole: int) -> float | None:
    return part / whole if whole else None
