"""Argument parsing that every command shares: one `error:` line, `--debug` and `--version`."""

from __future__ import annotations

import argparse
import difflib
import math
import os
import sys
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any, NoReturn

from firmware_py import __version__
from firmware_py.config import reading

EXIT_ERROR = 2


class Parser(argparse.ArgumentParser):
    """Set `handler`, a function from the arguments to the exit status, as a default."""

    stray: str = ""  # the remedy for a word that no flag takes

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._words: list[str] = []
        self.add_argument(
            "--debug",
            action="store_true",
            default=argparse.SUPPRESS,  # so that a subcommand does not undo its parent's flag
            help="show the traceback of an error",
        )
        self.add_argument("--version", action="version", version=f"pird-gateway {__version__}")

    def add_argument(self, *names: Any, **options: Any) -> argparse.Action:
        if options.get("nargs") == "*":  # or argparse calls it required
            options.setdefault("default", [])
        return super().add_argument(*names, **options)

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        self._words = list(sys.argv[1:] if args is None else args)
        parsed, left = super().parse_known_args(self._words, namespace)
        if left and not self._subparsers and (remedy := self._remedy_for(left[0])):
            self.error(f"unrecognized arguments: {' '.join(left)}; {remedy}")
        return parsed, left

    def error(self, message: str) -> NoReturn:
        if "required" in message and not self._subparsers:
            flags = (word for word in self._words if word.startswith("--"))
            message += "".join(f"; {remedy}" for remedy in map(self._remedy_for, flags) if remedy)
        self.exit(EXIT_ERROR, f"error: {printable(message)}; see `{self.prog} --help`\n")

    def _remedy_for(self, word: str) -> str:
        flags, flag = self._option_string_actions, word.partition("=")[0]
        if not word.startswith("-"):
            is_bundle = "--bundle" in flags and os.path.isfile(f"{word}/manifest.json")  # noqa: PTH113
            return f"write --bundle {word}" if is_bundle else self.stray
        if any(known.startswith(flag) for known in flags):
            return ""
        return "".join(
            f"for {flag}, try {own}" for own in difflib.get_close_matches(flag, flags, 1, 0.7)
        )


def with_commands(parser: Parser, *modules: ModuleType) -> Parser:
    """Add a subcommand for each module, named after it and described by its docstring."""
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in modules:
        about = (module.__doc__ or "").strip()
        name = module.__name__.rpartition(".")[2]
        command = commands.add_parser(name, help=about.splitlines()[0], description=about)
        module.configure(command)
        command.set_defaults(handler=module.execute)
    return parser


def parser_of(module: ModuleType, prog: str) -> Parser:
    """For a subcommand's module, as a command of its own."""
    parser = Parser(prog=prog, description=module.__doc__)
    module.configure(parser)
    parser.set_defaults(handler=module.execute)
    return parser


def add_channel(parser: argparse.ArgumentParser) -> None:
    """With it come the other flags of a command that reads logs."""
    parser.add_argument("--channel", metavar="NAME", help="the bus, in a log that holds several")
    reading.add_flags(parser)


def add_anomalies_as_alerts(parser: argparse.ArgumentParser) -> None:
    about = "make every anomaly an alert"
    parser.add_argument("--anomalies-as-alerts", action="store_true", help=about)


def add_suppress(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--suppress", type=Path, metavar="FILE", help="entries that mute alerts")


def integer(least: int, most: int) -> Callable[[str], int]:
    """An argument type: a whole number within bounds."""

    def parse(text: str) -> int:
        try:
            if least <= int(text) <= most:
                return int(text)
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from {least} to {most}")

    return parse


def positive(text: str) -> float:
    """An argument type: a finite number above zero."""
    try:
        if 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a number above zero")


def output_file(*starts: bytes) -> Callable[[str], Path]:
    """An argument type: a file to write, checked before the work begins. One that exists must be
    empty, or begin as an earlier output would.
    """

    def parse(text: str) -> Path:
        path = Path(text)
        needed = [path] if path.exists() else []
        if path.is_file() or not needed:  # it is written beside its place, and then renamed
            needed.append(path.resolve().parent)
        if path.is_dir():
            raise argparse.ArgumentTypeError(f"cannot write {text!r}: it is a folder; name a file")
        if not all(os.access(place, os.W_OK) for place in needed):
            raise argparse.ArgumentTypeError(f"cannot write {text!r}: check its folder")
        if path.is_file() and path.stat().st_size:
            with path.open("rb") as file:
                if not file.read(64).startswith(starts):
                    raise argparse.ArgumentTypeError(f"{text!r} holds something else; name another")
        return path

    return parse


def printable(text: str) -> str:
    """Escape whatever could drive a terminal or break a line."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
