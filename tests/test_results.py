"""The manual's results, on ROAD and some real buses: no false alert appears, and no attack is lost.

The buses are those on which a structure is most easily guessed wrong.
"""

import json

import pytest

from firmware_py.logs import load_log
from tests.support import DATA, alerts, anomalies, needs_data, of_kind, raised, scan
from training.learning.learn import learn
from training.learning.options import Options

pytestmark = [needs_data, pytest.mark.slow]


def judged(name):
    """The events of each test capture of a case, with the attacks in it."""
    case = next(c for c in json.loads((DATA / "suite.json").read_text()) if c["name"] == name)
    profile = learn([DATA / path for path in case["train"]], Options()).profile
    return [(scan(profile, load_log(DATA / t["log"])), t["attacks"]) for t in case["tests"]]


@pytest.mark.parametrize(
    ("name", "most_anomalies"),
    [
        pytest.param("race_car/a", 7, marks=pytest.mark.long),
        ("yacht_canboat/a", 3),
        ("bmw_e65/a", 2),
        ("nissan_leaf_gen1/a", 0),
    ],
)
def test_a_real_bus_raises_no_alert_and_few_anomalies(name, most_anomalies):
    events = [event for own, _ in judged(f"vehicles/{name}") for event in own]
    assert sum(summary["frames"] for summary in of_kind(events, "summary")) > 10_000
    assert alerts(events) == []
    assert len(anomalies(events)) <= most_anomalies


@pytest.mark.parametrize(("name", "noticed"), [("crysys", 3), ("daga", 4)])
def test_the_published_attacks_are_noticed(name, noticed):
    def notices(event, attack):
        named = {int(i, 16) for i in (event["can_id"], *event.get("suspects", ())) if i}
        on_target = not attack["ids"] or named & {int(i, 16) for i in attack["ids"]}
        return on_target and attack["start"] <= event["t"] <= attack["end"] + 1

    found = [
        any(notices(event, attack) for event in raised(events))
        for events, attacks in judged(f"published/{name}")
        for attack in attacks
    ]
    assert sum(found) >= noticed
