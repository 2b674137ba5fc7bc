"""Every module, name and argument of a release is still there.

A line of a fixture is a module, then its public names, with their arguments in brackets.
"""

import functools
import importlib
import inspect
import subprocess
import sys

import pytest

from firmware_py.moved import MOVED
from tests.support import ROOT, command

RELEASED = [
    (line.split()[0], line.split()[1:])
    for path in sorted((ROOT / "tests/fixtures").glob("released-*.txt"))
    for line in path.read_text().splitlines()
]

# Inner parts that no doc or `__all__` offered, and that went with the design that they served.
RETIRED = {
    "firmware_py.checks.silence": "MEMORY_CALLS OwedIds OwedIds.silence_us "
    "MIN_IDS_OF_AN_OUTAGE PAUSED",
    "firmware_py.can.transport": "may_be_fast_packet",  # fast packets are put together instead
    "firmware_py.fit": "FitWatch.verdicts",
    "firmware_py.incidents": "QUORUM Suspicion Incidents Incidents.flag Incidents.upheaval "
    "Incidents.advance",
    "firmware_py.power": "LOOK_BACK_CALLS MIN_IDS MIN_SHARE PowerWatch PowerWatch.changes",
    "firmware_py.sinks.outbox": "DAMAGED",  # any complaint but the disk's now counts as damage
    "firmware_py.logs.library": "Feed Feed.readline text_rows",  # for python-can's text readers
    # Margins of their own, which the one calibration has replaced.
    "training.learners.freeze": "STILL_FACTOR",
    "training.learners.rate": "MARGIN MAX_SHARE_RECORDED share_unrecorded MIN_SURPLUS "
    "SUSTAINED_SURPLUS SLOW_PERIOD_US EVENT_PERIOD_US BLOCK learn",
    "training.learners.replay": "ECHO_FACTOR",
    "training.learners.silence": "SILENCE_FACTOR",
    "training.learners.unknown_ids": "BURST_FACTOR",
    "training.report.evaluation": "PLOT_HEIGHT",
    # The workings of what the model of the signals has replaced.
    "firmware_py.checks.agreement": "STUCK_CALLS STEP_FACTOR DISAGREES Snapshots",
    "firmware_py.checks.jump": "SIDE DEPTH CALM_FACTOR JUMPED leaps longest_gap_us",
    "firmware_py.checks.range": "MAX_SPREAD_BYTES OUT_OF_RANGE",
    "training.signals": "SAMPLE_STEPS MIN_CARRY_IN_BYTE MIN_CARRY_ACROSS_BYTES MIN_FLIP_RATIO",
    # What kept the rules on behaviour quiet while every incident was an alert.
    "firmware_py.checks.blank": "LIVELY_FRAMES",
    "firmware_py.checks.plausibility.own_past": "DRIFT_FACTOR DRIFT_POLLS MAX_SPREAD_BYTES "
    "MAX_CREEP Row plain_rows Ranges Ranges.poll is_leap",
    "firmware_py.checks.plausibility.relations": "ONE_SIGNED Relations.strained",
    "firmware_py.preprocess.state": "TOO_SHORT ERRATIC",
    "firmware_py.preprocess.unknown_ids": "RUN_ON SteadyIds",
    # Timers and counts that stood beside the one deciding stage, and parts of the one receiver.
    "firmware_py.checks.findings": "MAX_WAITING Findings.due_us Findings.begin Findings.wait "
    "Findings.withdraw Findings.release Findings.reach Findings.take_all",
    "firmware_py.engine.aftermath": "Aftermath.take",
    "firmware_py.engine.debounce": "Debouncer.is_confirmed Debouncer.discard Debouncer.soonest_us",
    "firmware_py.engine.suppress": "MAX_UNKNOWN_IDS Suppressor.drops Suppressor.drops_evidence "
    "Suppressor.count",
    "firmware_py.preprocess.losses": "Losses",
    "firmware_py.preprocess.reception": "Timing Reception",
    # Limits and tests of their own, whose work the one timing model does.
    "firmware_py.checks.forest": "SURPLUS Forest.scores Forest.fast_windows Forest.timing_windows",
    "firmware_py.checks.rate": "FLIPS_KEPT",
    "firmware_py.checks.slow": "GAPS usual_gap_us",
    "firmware_py.preprocess.senders": "MIN_SIGNS MIN_PERIODS OFF_PERIOD Senders",
    "training.learners.slow": "MIN_WINDOWS MIN_FACTOR QUANTILE MAX_WINDOWS learn",
    **dict.fromkeys(
        ("training.forest", "training.learning.forest"),
        "DEPLOYED_FEATURES RECEIVER_JITTER_S RECEIVER_BATCH_S MAX_PERIOD_US DISTURBED_WINDOWS "
        "MAX_DISTURBED_GAPS MAX_ODD_FRAMES MARGIN Fitted Run fit held_out_runs calibrate",
    ),
}
RETIRED_ARGUMENTS = {
    "Calibration": {"erratic"},
    "learn_groups": {"calibration"},
    "Suppressor": {"counts"},
    "Router": {"senders"},
    "Traffic": {"unknown_running", "contested", "flips_back"},
}
RETIRED_MODULES = {f"training.learners.{name}" for name in ("agreement", "jump", "range")}
RETIRED_MODULES |= {"firmware_py.engine.lookout"}  # no check predicts its own flags any more
RETIRED_MODULES |= {"training.report.chart"}  # Matplotlib draws the reports
RETIRED_MODULES |= {"training.learning.recorder"}  # it only chose between an alert and a notice


def arguments(function):
    """Those that it takes today, and those that the table leads to them."""
    prefixes = [f"{function.__module__}:{function.__qualname__}{mark}" for mark in ".("]
    old = {path[len(p) :].rstrip(")") for path in MOVED for p in prefixes if path.startswith(p)}
    return old | set(inspect.signature(function).parameters)


KEPT = [(module, entries) for module, entries in RELEASED if module not in RETIRED_MODULES]


@pytest.mark.parametrize(("module", "entries"), KEPT, ids=[module for module, _ in KEPT])
def test_a_released_module_has_its_names_and_arguments(module, entries):
    imported = importlib.import_module(module)
    assert inspect.ismodule(imported)
    for entry in entries:
        path, _, listed = entry.rstrip(")").partition("(")
        if path in RETIRED.get(module, "").split():
            continue
        found = functools.reduce(getattr, path.split("."), imported)
        if listed and not isinstance(found, property):
            wanted = set(listed.split(",")) - RETIRED_ARGUMENTS.get(path, set())
            assert wanted <= arguments(found), entry


def test_an_old_program_runs_in_a_fresh_process():
    program = """
import firmware_py.guests, training.spool
from firmware_py import cli, settings
from firmware_py.checks.base import Policy
from firmware_py.commands import run
from hil.rig import python, virtual_rig
from hil.witness import Witness
from training import evaluation, learn
import firmware_py.cli.run, firmware_py.config.settings, hil.monitor.collector

assert settings is firmware_py.config.settings and run is firmware_py.cli.run
assert settings.__spec__.name == "firmware_py.config.settings"
assert Witness is hil.monitor.collector.Collector
policy = Policy("high", circumstantial=True, repeats_in_storm=8)
print(policy.circumstantial, policy.repeats_in_storm, firmware_py.guests.GUEST_SLOTS)
print(cli.decode_text(b"a"), evaluation.HEADER[0], learn.learn.__name__)
"""
    done = subprocess.run([sys.executable, "-c", program], cwd=ROOT, capture_output=True, text=True)
    assert done.stdout.split() == ["True", "8", "6144", "a", "capture", "learn"], done.stderr


def test_a_module_of_a_moved_package_is_not_loaded_twice():
    old = importlib.import_module("firmware_py.checks.j1939.claims")
    assert old is importlib.import_module("firmware_py.checks.protocol.j1939.claims")


def test_a_moved_module_still_runs_as_a_command():
    assert "--port" in command("hil.standin", "--help").stdout


def test_a_name_that_never_existed_is_still_an_error():
    with pytest.raises(ImportError):
        from firmware_py.engine import nonesuch  # noqa: F401
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("firmware_py.nonesuch")
