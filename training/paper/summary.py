"""A study's record as tables and a verdict, for the terminal and the page alike."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from statistics import fmean, median, stdev
from typing import Any, NamedTuple

from training.paper.metrics import FIGURES

Row = dict[str, Any]

Z_95 = 1.96
RULE_SHARE = 0.7
SIGNIFICANT = 0.05
NAMES = ("F1", "precision", "recall", "FPR", "ROC-AUC", "PR-AUC")


class Table(NamedTuple):
    title: str
    header: Sequence[str]
    rows: list[list[object]]


def groups(rows: Iterable[Row], *keys: str) -> dict[tuple[Any, ...], list[Row]]:
    grouped: dict[tuple[Any, ...], list[Row]] = {}
    for row in rows:
        grouped.setdefault(tuple(row[key] for key in keys), []).append(row)
    return grouped


def mean(rows: Iterable[Row], figure: str) -> float | None:
    values = _defined(rows, figure)
    return fmean(values) if values else None


def half_interval(rows: Iterable[Row], figure: str) -> float | None:
    """Of the 95% interval for the mean over seeds, by the normal approximation."""
    by_seed = [m for own in groups(rows, "seed").values() if (m := mean(own, figure)) is not None]
    return Z_95 * stdev(by_seed) / len(by_seed) ** 0.5 if len(by_seed) > 1 else None


def verdict(record: Row) -> Iterator[str]:
    """The paper's rule: residuals must raise F1 in 70% of cells, with a positive median gain."""
    cells = groups(record["results"], "attack_type", "detector")
    gains = [gain for rows in cells.values() if (gain := _gain(rows)) is not None]
    if gains:
        better = sum(gain > 0 for gain in gains)
        holds = better >= RULE_SHARE * len(gains) and median(gains) > 0
        yield (
            f"The paper's 70% rule {'holds' if holds else 'fails'}: residuals raise mean F1 in "
            f"{better} of {len(gains)} cells (attack type by detector), "
            f"median gain {median(gains):+.3f}."
        )
    plan = record["plan"]
    yield (
        f"Windows of {plan['window']} frames, labelled by '{plan['labels']}'; an FPR budget of "
        f"{plan['fpr']:g}; {plan['seeds']} seed(s). A dash is an undefined figure."
    )


def tables(record: Row) -> Iterator[Table]:
    for key in ("capture", "attack_type"):
        yield _figures(record["results"], key)
    if record["paired"]:
        yield _paired(record)
    if transfer := record["transfer"]:
        by_model = groups(transfer, "trained_on")
        yield Table(
            f"Recall of each capture's residual {transfer[0]['detector']} on every attack",
            ["trained on", *(f"({n})" for n in range(1, len(by_model) + 1))],
            [
                [f"({n}) {name}", *(row["recall"] for row in rows)]
                for n, ((name,), rows) in enumerate(by_model.items(), 1)
            ],
        )
    if record["importance"]:
        yield Table(
            "Feature importance, as means over captures",
            ["feature", "ROC-AUC lost when shuffled", "F1 lost when left out"],
            [
                [feature, mean(rows, "roc_auc_drop"), mean(rows, "f1_drop")]
                for (feature,), rows in groups(record["importance"], "feature").items()
            ],
        )


def _figures(results: list[Row], key: str) -> Table:
    rows = [
        [
            *names,
            *(mean(runs, figure) for figure in FIGURES),
            *(half_interval(runs, figure) for figure in ("f1", "roc_auc")),
            f"{median(delays):.0f}" if (delays := _defined(runs, "delay_ms")) else None,
        ]
        for names, runs in groups(results, key, "detector", "representation").items()
    ]
    label = key.replace("_", " ")
    header = [label, "detector", "features", *NAMES, "F1 +-", "ROC +-", "delay ms"]
    return Table(
        f"Means by {label}, with 95% intervals over seeds and the median delay", header, rows
    )


def _paired(record: Row) -> Table:
    results = groups(record["results"], "detector")
    rows = []
    for name, tests in groups(record["paired"], "detector").items():
        counts = (
            sum(low > 0 for low in _defined(tests, "gain_low")),
            sum(high < 0 for high in _defined(tests, "gain_high")),
            sum(p < SIGNIFICANT for p in _defined(tests, "mcnemar_p")),
        )
        rows.append([*name, _gain(results[name]), *(f"{n}/{len(tests)}" for n in counts)])
    header = ["detector", "mean F1 gain", "bootstrap above 0", "below 0", "McNemar p < 0.05"]
    return Table("Residual against raw, for each capture and seed", header, rows)


def _gain(rows: list[Row]) -> float | None:
    raw, residual = (
        mean((row for row in rows if row["representation"] == kind), "f1")
        for kind in ("raw", "residual")
    )
    return None if raw is None or residual is None else residual - raw


def _defined(rows: Iterable[Row], figure: str) -> list[float]:
    return [row[figure] for row in rows if row[figure] is not None]
