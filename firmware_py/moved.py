"""What has moved or been renamed since it was released, in every package. The old paths still work.

A path in the table is one of these, and names its module and class as they are called today:

    package.module                 the old name imports the same module object. If a package has
                                   taken the name, that package offers the module's names too.
    package.module:Name            a name in a module; without a module, the new one is beside it
    package.module:Class.member    a method or field, and a constructor's argument of that name
    package.module:function(word)  an argument
"""

from __future__ import annotations

import functools
import importlib
import sys
from collections.abc import Callable, Mapping, Sequence
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from importlib.util import find_spec
from types import CodeType, ModuleType
from typing import Any

MOVED = {
    "firmware_py.bundle": "firmware_py.bundle.folder",
    "firmware_py.checks.agreement": "firmware_py.checks.signals.plausibility.former",
    "firmware_py.checks.jump": "firmware_py.checks.signals.plausibility.former",
    "firmware_py.checks.range": "firmware_py.checks.signals.plausibility.former",
    "firmware_py.checks.blank": "firmware_py.checks.signals.blank",
    "firmware_py.checks.burst": "firmware_py.checks.timing.burst",
    "firmware_py.checks.checksum": "firmware_py.checks.integrity.checksum",
    "firmware_py.checks.counter": "firmware_py.checks.integrity.counter",
    "firmware_py.checks.diagnostics": "firmware_py.checks.protocol.diagnostics",
    "firmware_py.checks.diagnostics.check": "firmware_py.checks.protocol.diagnostics.check",
    "firmware_py.checks.diagnostics.orders": "firmware_py.checks.protocol.diagnostics.orders",
    "firmware_py.checks.diagnostics.probing": "firmware_py.checks.protocol.diagnostics.probing",
    "firmware_py.checks.findings": "firmware_py.checks.protocol.findings",
    "firmware_py.checks.flood": "firmware_py.checks.timing.flood",
    "firmware_py.checks.forest": "firmware_py.checks.timing.forest",
    "firmware_py.checks.freeze": "firmware_py.checks.signals.freeze",
    "firmware_py.checks.j1939": "firmware_py.checks.protocol.j1939",
    "firmware_py.checks.j1939.check": "firmware_py.checks.protocol.j1939.check",
    "firmware_py.checks.j1939.claims": "firmware_py.checks.protocol.j1939.claims",
    "firmware_py.checks.j1939.commands": "firmware_py.checks.protocol.j1939.commands",
    "firmware_py.checks.j1939.habits": "firmware_py.checks.protocol.j1939.habits",
    "firmware_py.checks.j1939.transport": "firmware_py.checks.protocol.j1939.transport",
    "firmware_py.checks.length": "firmware_py.checks.integrity.length",
    "firmware_py.checks.lone_id": "firmware_py.checks.presence.lone_id",
    "firmware_py.checks.plausibility": "firmware_py.checks.signals.plausibility",
    "firmware_py.checks.plausibility.check": "firmware_py.checks.signals.plausibility.check",
    "firmware_py.checks.plausibility.former": "firmware_py.checks.signals.plausibility.former",
    "firmware_py.checks.plausibility.own_past": "firmware_py.checks.signals.plausibility.own_past",
    "firmware_py.checks.plausibility.relations": (
        "firmware_py.checks.signals.plausibility.relations"
    ),
    "firmware_py.checks.plausibility.table": "firmware_py.checks.signals.plausibility.table",
    "firmware_py.checks.rate": "firmware_py.checks.timing.rate",
    "firmware_py.checks.replay": "firmware_py.checks.signals.replay",
    "firmware_py.checks.rogue": "firmware_py.checks.presence.rogue",
    "firmware_py.checks.silence": "firmware_py.checks.presence.silence",
    "firmware_py.checks.slow": "firmware_py.checks.timing.slow",
    "firmware_py.checks.unknown_ids": "firmware_py.checks.presence.unknown_ids",
    "firmware_py.engine.aftermath": "firmware_py.decide.consequences",
    "firmware_py.engine.aggregate": "firmware_py.decide.aggregate",
    "firmware_py.engine.debounce": "firmware_py.decide.debounce",
    "firmware_py.engine.mutes": "firmware_py.decide.mutes",
    "firmware_py.engine.names": "firmware_py.decide.names",
    "firmware_py.engine.suppress": "firmware_py.decide.suppress",
    "firmware_py.cli": "firmware_py.cli.parser",
    "firmware_py.columns": "firmware_py.cli.columns",
    "firmware_py.commands": "firmware_py.cli",
    "firmware_py.commands.doctor": "firmware_py.cli.doctor",
    "firmware_py.commands.record": "firmware_py.cli.record",
    "firmware_py.commands.run": "firmware_py.cli.run",
    "firmware_py.commands.scan": "firmware_py.cli.scan",
    "firmware_py.diagnosis": "firmware_py.runtime.diagnosis",
    "firmware_py.engine": "firmware_py.engine.pipeline",
    "firmware_py.features": "firmware_py.model.features",
    "firmware_py.fields": "firmware_py.can.fields",
    "firmware_py.fit": "firmware_py.preprocess.fit",
    "firmware_py.gateway": "firmware_py.runtime.gateway",
    "firmware_py.guests": "firmware_py.preprocess.unknown_ids",
    "firmware_py.incidents": "firmware_py.decide.aggregate",
    "firmware_py.moments": "firmware_py.model.moments",
    "firmware_py.names": "firmware_py.decide.names",
    "firmware_py.onnx_model": "firmware_py.model.onnx_model",
    "firmware_py.pace": "firmware_py.can.pace",
    "firmware_py.power": "firmware_py.preprocess.state",
    "firmware_py.preprocess.losses": "firmware_py.preprocess.receiver",
    "firmware_py.preprocess.reception": "firmware_py.preprocess.receiver",
    "firmware_py.preprocess.senders": "firmware_py.checks.timing.features",
    "firmware_py.profile": "firmware_py.model.profile",
    "firmware_py.receiver": "firmware_py.runtime.receiver",
    "firmware_py.recorder": "firmware_py.runtime.recorder",
    "firmware_py.reporter": "firmware_py.runtime.reporter",
    "firmware_py.router": "firmware_py.preprocess.router",
    "firmware_py.selftest": "firmware_py.bundle.selftest",
    "firmware_py.settings": "firmware_py.config.settings",
    "firmware_py.signals": "firmware_py.runtime.signals",
    "firmware_py.signature": "firmware_py.bundle.signature",
    "firmware_py.streams": "firmware_py.can.streams",
    "firmware_py.systemd": "firmware_py.runtime.systemd",
    "firmware_py.tables": "firmware_py.model.tables",
    "firmware_py.timeline": "firmware_py.preprocess.timeline",
    "firmware_py.traffic": "firmware_py.preprocess.traffic",
    "firmware_py.transport": "firmware_py.can.transport",
    "training.cases": "training.evaluation.cases",
    "training.commands": "training.cli",
    "training.commands.evaluate": "training.cli.evaluate",
    "training.commands.inspect": "training.cli.inspect",
    "training.commands.reproduce": "training.cli.reproduce",
    "training.corpus": "training.data.corpus",
    "training.coverage": "training.learning.coverage",
    "training.dbc": "training.data.dbc",
    "training.data.dbc_encoding": "firmware_py.dbc.encoding",
    "training.data.dbc_file": "firmware_py.dbc.file",
    "training.data.dbc_statements": "firmware_py.dbc.statements",
    "training.data.dbc:FIRST_BROADCAST_FORMAT": "firmware_py.can.j1939:FIRST_BROADCAST_FORMAT",
    "training.data.dbc:NO_SENDER": "firmware_py.dbc.statements:NOBODY",
    "firmware_py.checks.timing.flood:FAST_PACKET_FRAMES": (
        "firmware_py.preprocess.fast_packets:ID_BURST"
    ),
    "firmware_py.checks.timing.rate:MAX_DITHER": "firmware_py.checks.timing.features:MAX_DITHER",
    "firmware_py.checks.timing.rate:surplus": "firmware_py.preprocess.schedules:surplus",
    "firmware_py.checks.signals.replay:payload_hashes": "firmware_py.can.fields:payload_hashes",
    "training.data.dbc:MAX_BYTES": "firmware_py.dbc.file:MAX_BYTES",
    **{
        f"firmware_py.logs.pcap:{name}": f"firmware_py.logs.pcap_packets:{name}"
        for name in (
            *("SOCKETCAN", "COOKED", "COOKED_2", "CAN_PROTOCOLS"),
            *("HEADER_BYTES", "FD_MTU", "XL_FLAG"),
        )
    },
    "firmware_py.logs.candump_screen:LINES_TO_JUDGE_TIMES": "firmware_py.logs.text:LINES_TO_JUDGE",
    "training.evaluation": "training.evaluation.outcomes",
    "hil.monitor.journal": "firmware_py.logs.journal",
    "training.evaluation.rates": "training.data.rates",
    "training.forest": "training.learning.forest",
    "training.gf2": "training.learners.gf2",
    "training.heldout": "training.learning.heldout",
    "training.inventory": "training.data.inventory",
    "training.learn": "training.learning.learn",
    "training.options": "training.learning.options",
    "training.parallel": "training.learning.parallel",
    "training.rates": "training.data.rates",
    "training.road": "training.data.road",
    "training.schedule": "training.data.schedule",
    "training.signals": "training.data.signals",
    "training.spool": "training.data.cache",
    "training.stream": "training.data.stream",
    "training.truth": "training.data.truth",
    "training.windows": "training.learning.windows",
    "deploy.commands": "deploy.cli",
    "deploy.commands.flash": "deploy.cli.flash",
    "deploy.commands.kit": "deploy.cli.kit",
    "deploy.commands.push": "deploy.cli.push",
    "deploy.commands.sign": "deploy.cli.sign",
    "deploy.hardware": "deploy.packaging.hardware",
    "deploy.kit": "deploy.packaging.kit",
    "deploy.recipe": "deploy.cli.recipe",
    "deploy.wheels": "deploy.packaging.wheels",
    "hil.commands": "hil.cli",
    "hil.commands.bench": "hil.cli.bench",
    "hil.commands.demo": "hil.cli.demo",
    "hil.commands.monitor": "hil.cli.monitor",
    "hil.commands.replay": "hil.cli.replay",
    "hil.display": "firmware_py.cli.display",
    "hil.link": "hil.monitor.link",
    "hil.player": "hil.playback.player",
    "hil.progress": "hil.playback.progress",
    "hil.results": "hil.rig.results",
    "hil.rig": "hil.rig.virtual",
    "hil.standin": "hil.rig.standin",
    "hil.trial": "hil.rig.trial",
    "hil.wire": "hil.rig.wire",
    "hil.witness": "hil.monitor.collector",
    "firmware_py.checks.base:Flags.policy": "rule",
    "firmware_py.checks.base:Policy": "firmware_py.checks.policy:Policy",
    "firmware_py.checks.base:flag_bus(policy)": "rule",
    "firmware_py.checks.base:flag_frames(policy)": "rule",
    **{
        f"firmware_py.checks.timing.forest:{name}": f"firmware_py.checks.timing.windows:{name}"
        for name in (
            *("AS_PUBLISHED", "ClippedGaps", "DEPLOYED", "FEATURES_SHOWN", "MAX_GAP_PERIODS"),
            *("NOTABLE_SIGMA", "SLOWED", "Windows"),
        )
    },
    **{
        f"training.learners.rate:{name}": f"training.learners.schedule:{name}"
        for name in (
            *("BLOCK", "MIN_PERIOD_US", "MIN_WINDOWS", "SHORTEST_SHARE", "STRICT_SURPLUS"),
            "STRICT_WINDOWS",
        )
    },
    "firmware_py.preprocess.schedules:CONTROL_PERIOD_US": (
        "firmware_py.model.timing:CONTROL_PERIOD_US"
    ),
    "firmware_py.checks.timing.forest:MIN_SIGMA": "firmware_py.bundle.folder:FORMAT_1_SIGMA",
    "firmware_py.checks.presence.unknown_ids:NEWCOMER": "NEW_ID",
    "firmware_py.cli:EXIT_BROKEN_PIPE": "firmware_py.cli.entry:EXIT_BROKEN_PIPE",
    "firmware_py.cli:EXIT_INTERRUPTED": "firmware_py.cli.entry:EXIT_INTERRUPTED",
    "firmware_py.cli:TRAIN_EXTRA": "firmware_py.cli.entry:TRAIN_EXTRA",
    "firmware_py.cli:decode_text": "firmware_py.config.text:decode_text",
    "firmware_py.cli:show_diagnostics": "firmware_py.cli.entry:show_diagnostics",
    "firmware_py.cli:skip_mf4_support": "firmware_py.cli.entry:skip_mf4_support",
    "firmware_py.decide.aggregate:CROWD": "MERGE_AFTER",
    "firmware_py.decide.aggregate:Describe": "firmware_py.decide.debounce:Describe",
    "firmware_py.decide.aggregate:NO_EVIDENCE": "firmware_py.decide.debounce:NO_EVIDENCE",
    "firmware_py.decide.aggregate:PATIENCE_US": "firmware_py.checks.base:STATE_HOLD_US",
    "firmware_py.decide.aggregate:STREAK_SLACK_US": "firmware_py.decide.debounce:STREAK_SLACK_US",
    "firmware_py.decide.aggregate:Suspicion": "firmware_py.decide.debounce:Episode",
    "firmware_py.preprocess.router:HOLE_FRAMES": "firmware_py.preprocess.receiver:BUS_GAP_FRAMES",
    "firmware_py.preprocess.router:HOLE_US": "firmware_py.preprocess.receiver:BUS_GAP_US",
    "firmware_py.preprocess.router:MAX_CATCH_UP_US": (
        "firmware_py.preprocess.receiver:MAX_CATCH_UP_US"
    ),
    "firmware_py.preprocess.router:RETRY_US": "firmware_py.preprocess.receiver:RETRY_US",
    **{
        f"firmware_py.preprocess.unknown_ids:{name}": f"firmware_py.checks.presence.rogue:{name}"
        for name in ("STEADY_GAP_US", "STEADY_US", "LAPSE_US", "MIN_IDS_OF_AN_ECU")
    },
    "firmware_py.bundle.folder:MAX_RULES_PER_ID": "firmware_py.checks.base:MAX_RULES_PER_ID",
    "firmware_py.checks.signals.plausibility.relations:Lie": "SignalDeviation",
    "firmware_py.decide.consequences:Aftermath": "RecentRequests",
    "firmware_py.engine.pipeline:POWER_NOTICE_US": "firmware_py.decide.decider:POWER_NOTICE_US",
    "firmware_py.engine.pipeline:Step": "firmware_py.decide.decider:Step",
    "firmware_py.preprocess.router:MIN_SHARE_PRESENT": "firmware_py.preprocess.state:MIN_SHARE_ON",
    "firmware_py.preprocess.traffic:SETTLE_US": "firmware_py.preprocess.conditions:SETTLE_US",
    "firmware_py.preprocess.traffic:ROLL_CALL_US": "POLL_US",
    "firmware_py.preprocess.traffic:Traffic.calls": "polls",
    "firmware_py.preprocess.traffic:Traffic.guest_gap_us": "unknown_gap_us",
    "firmware_py.preprocess.traffic:Traffic.guests": "unknown",
    "firmware_py.preprocess.unknown_ids:GUEST_SLOTS": "UNKNOWN_SLOTS",
    "firmware_py.preprocess.unknown_ids:Guests": "UnknownIdTable",
    "firmware_py.runtime.receiver:BEAT_S": "POLL_INTERVAL_S",
    "firmware_py.runtime.receiver:STORM_ERRORS": "BURST_ERRORS",
    "firmware_py.runtime.reporter:Reporter.tend": "update",
    "firmware_py.sinks.captures:Captures.tend": "update",
    "training.data.cache:spool": "cache_capture",
    "training.data.corpus:SHELF_FRAMES": "PARTITION_FRAMES",
    "training.data.corpus:Shelf": "Partition",
    "training.data.corpus:Span.shelves": "partitions",
    "training.data.corpus:shelve": "partition_by_id",
    "training.learners.rate:FAST_PERIOD_US": "CONTROL_PERIOD_US",
    "training.learning.learn:HEAVY_FRAMES_FOR_RULES": (
        "training.learning.rules:HEAVY_FRAMES_FOR_RULES"
    ),
    "export.__main__:DEFAULTS": "export.cli.export:DEFAULTS",
    "export.summary:ENOUGH_CAPTURES": "training.learning.readiness:ENOUGH_CYCLES",
    "export.summary:IDS_LISTED": "training.learning.readiness:LISTED",
    "training.report.incident:MAX_ENTRIES": "training.report.entries:MAX_ENTRIES",
    "training.learning.learn:HEAVY_BYTES": "training.learning.reading:HEAVY_BYTES",
    "training.learning.learn:MIN_SHARE_IN_COMMON": "training.learning.reading:MIN_SHARE_IN_COMMON",
    "training.report.evaluation:BEFORE_S": "training.evaluation.excerpts:BEFORE_S",
    "training.report.evaluation:LONGEST_S": "training.evaluation.excerpts:LONGEST_S",
    "training.report.evaluation:AFTER_S": "training.report.incident:AFTER_S",
    "firmware_py.runtime.gateway:COUNTS_IN_STATUS": "firmware_py.runtime.watch:COUNTS",
    "hil.monitor.collector:Witness": "Collector",
    "hil.rig:child_environment": "hil.rig.processes:child_environment",
    "hil.rig.trial:run_trial(witness)": "collector",
}

_CHANGED = {path.partition(":")[0] for path in MOVED}


def lazy_names(module: str, homes: Mapping[str, str]) -> Callable[[str], Any]:
    """A `__getattr__` for a module, which imports each name from its home on first use."""

    def find(name: str) -> Any:
        if name in homes:
            return getattr(importlib.import_module(homes[name]), name)
        if f"{module}.{name}" in MOVED:
            return importlib.import_module(f"{module}.{name}")
        if new := MOVED.get(f"{module}:{name}"):
            home, _, new_name = new.rpartition(":")
            return getattr(importlib.import_module(home or module), new_name)
        if module in MOVED and not name.startswith("_") and not find_spec(f"{module}.{name}"):
            return getattr(importlib.import_module(MOVED[module]), name)
        raise AttributeError(f"module {module!r} has no attribute {name!r}")

    return find


class Finder:
    """For `sys.meta_path`. It leaves alone every module that the table does not name."""

    @staticmethod
    def find_spec(
        name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name not in _CHANGED:
            return None
        parent = name.rpartition(".")[0]
        in_moved_package = sys.modules[parent].__name__ != parent  # its path is the new one's
        spec = None if in_moved_package else PathFinder.find_spec(name, path)
        if spec and spec.origin:  # without one, it is a folder that only old caches keep alive
            spec.loader = _WithOldNames(name, spec.origin)
            return spec
        return ModuleSpec(name, _Alias(MOVED[name])) if name in MOVED else None


class _Alias(SourceFileLoader):
    def __init__(self, new: str) -> None:
        spec = find_spec(new)
        super().__init__(new, spec.origin or "" if spec else "")

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(self.name)

    def get_code(self, fullname: str | None) -> CodeType | None:
        """For `python -m`."""
        return super().get_code(self.name)


class _WithOldNames(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        names = vars(module)
        names["__getattr__"] = lazy_names(self.name, {})
        for path, new in MOVED.items():
            home, _, name = path.partition(":")
            if home == self.name and "(" in name:
                function, _, old = name.removesuffix(")").partition("(")
                names[function] = _with_old_argument(names[function], old, new)
            elif home == self.name and "." in name:
                owner, _, old = name.partition(".")
                _add_old_member(names[owner], old, new)


def _with_old_argument(function: Callable[..., Any], old: str, new: str) -> Callable[..., Any]:
    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        if old in kwargs:
            kwargs[new] = kwargs.pop(old)
        return function(*args, **kwargs)

    return call


def _add_old_member(owner: Any, old: str, new: str) -> None:
    member = property(lambda self: getattr(self, new), lambda self, x: setattr(self, new, x))
    setattr(owner, old, member)
    owner.__init__ = _with_old_argument(owner.__init__, old, new)
