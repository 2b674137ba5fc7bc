"""The `pird` command. It imports only the verb that is asked for, so its help comes at once."""

from __future__ import annotations

import difflib
import importlib
import os
import sys
from collections.abc import Sequence
from importlib.util import find_spec
from typing import NamedTuple

from firmware_py.cli.entry import main as run
from firmware_py.cli.parser import Parser, parser_of


class Verb(NamedTuple):
    package: str | None  # its `cli` has a module of the verb's name; None for the board's installer
    about: str


# In the order of use.
STEPS = {
    "Try it": {
        "demo": Verb("hil", "watch a gateway catch attacks on a simulated vehicle"),
    },
    "Learn a vehicle": {
        "record": Verb("firmware_py", "write a bus's frames to a log"),
        "inspect": Verb("training", "show what a log holds, or what a bundle protects"),
        "export": Verb("export", "learn from benign drives, and write a bundle"),
        "scan": Verb("firmware_py", "print a bundle's alerts and anomalies on logs"),
        "evaluate": Verb("training", "count attacks found and false alerts; write a report"),
    },
    "Put it on a board": {
        "sign": Verb("deploy", "sign a bundle or a suppression file"),
        "kit": Verb("deploy", "pack the runtime and a bundle for a board"),
        "flash": Verb("deploy", "put a kit on a card, for its first boot"),
        "push": Verb("deploy", "install, update or roll back boards over ssh"),
        "replay": Verb("hil", "play logs to a gateway, on a bench or with no hardware"),
    },
    "Watch the vehicle": {
        "run": Verb("firmware_py", "be the gateway: listen to a bus and report"),
        "monitor": Verb("hil", "show the events of one gateway or of a fleet"),
        "pull": Verb("deploy", "fetch boards' drives, journals and evidence"),
    },
    "Look after a board": {
        "doctor": Verb("firmware_py", "find out why a gateway is silent"),
        "workshop": Verb("firmware_py", "allow diagnostics for some minutes"),
        "install": Verb(None, "on a board: install the kit that this command came in"),
        "rollback": Verb(None, "on a board: go back to the release before"),
    },
    "Measure": {
        "bench": Verb("hil", "measure speed, delay and memory on this machine"),
        "reproduce": Verb("training", "run the paper's experiments"),
    },
}
VERBS = {name: verb for verbs in STEPS.values() for name, verb in verbs.items()}
OTHER_WORDS = {"train": "export", "learn": "export", "deploy": "push", "status": "doctor"}
FROM_AFAR = {"install": "pird push USER@HOST", "rollback": "pird push USER@HOST --rollback"}


class _Overview(Parser):
    def format_help(self) -> str:
        lines = ["usage: pird VERB [FLAG ...]", "", "An intrusion detector for CAN buses."]
        for step, verbs in STEPS.items():
            lines += ["", f"{step}:", *(f"  {name:11}{v.about}" for name, v in verbs.items())]
        return "\n".join([*lines, "", "`pird VERB --help` gives a verb's flags.", ""])


def main(argv: Sequence[str] | None = None) -> int:
    overview, words = _Overview(prog="pird"), list(sys.argv[1:] if argv is None else argv)
    words = [*words[1:2], "--help"] if words[:1] in ([], ["help"]) else words
    flags = next((n for n, word in enumerate(words) if not word.startswith("-")), len(words))
    before, (name, *after) = words[:flags], words[flags:] or [""]
    if overview.parse_known_args(before)[1]:
        overview.error("the verb comes first, as in `pird scan --bundle bundle drive.log`")
    if name not in VERBS:
        alike = difflib.get_close_matches(name, [*VERBS, *OTHER_WORDS], 1)
        near = "".join(f"; try `pird {OTHER_WORDS.get(word, word)}`" for word in alike)
        overview.error(f"there is no verb {name!r}{near}" if name else "give a verb")
    package = VERBS[name].package
    if package is None:
        overview.error(f"`sudo pird {name}` is run on a board; from here, use `{FROM_AFAR[name]}`")
    if not find_spec(package):
        overview.error(f"`pird {name}` is run on the workstation; a board has only the gateway")
    if package in ("firmware_py", "hil"):  # no matrix of theirs is large, so BLAS would only spin
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    module = importlib.import_module(f"{package}.cli.{name}")
    return run(parser_of(module, f"pird {name}"), [*before, *after])
