"""Runs a command: diagnostics on standard error, and a user's mistake as one `error:` line."""

from __future__ import annotations

import contextlib
import io
import logging
import os
import sys
from collections.abc import Sequence

from firmware_py.cli.parser import EXIT_ERROR, Parser, printable
from firmware_py.config import reading
from firmware_py.errors import PirdError
from firmware_py.host.disk import FULL

EXIT_INTERRUPTED = 130
EXIT_BROKEN_PIPE = 141
TRAIN_EXTRA = {
    "sklearn",
    "skl2onnx",
    "onnx",
    "scipy",
    "joblib",
    "threadpoolctl",
    "tqdm",
    "cantools",
    "matplotlib",
}
EXTRAS = dict.fromkeys(TRAIN_EXTRA, "train") | {"paho": "mqtt", "distributed": "dask"}
EXTRAS["cantools"] = "dbc"  # which is all that `scan --dbc` needs


class _Diagnostics(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        return prefix + printable(record.getMessage())


class _StandardError(logging.Handler):
    """As it is at each record, since a progress bar stands in for it."""

    def emit(self, record: logging.LogRecord) -> None:
        with contextlib.suppress(OSError, ValueError):
            print(self.format(record), file=sys.stderr, flush=True)


def show_diagnostics() -> None:
    """Send the project's own log records, and no library's, to standard error."""
    handler = _StandardError()
    handler.setFormatter(_Diagnostics())
    logging.getLogger().addHandler(logging.NullHandler())
    for package in ("firmware_py", "training", "export", "deploy", "hil"):
        logger = logging.getLogger(package)
        logger.handlers = [handler]
        logger.setLevel(logging.INFO)


def main(parser: Parser, argv: Sequence[str] | None = None) -> int:
    """Parse the command line, call its handler and return the exit status."""
    args = parser.parse_args(argv)
    show_diagnostics()
    if isinstance(sys.stdout, io.TextIOWrapper):  # Windows' defaults: CR LF, and a narrow code page
        sys.stdout.reconfigure(newline="\n", errors="backslashreplace")
    try:
        with reading.using(reading.from_arguments(args)):
            status: int = args.handler(args)
        sys.stdout.flush()
    except KeyboardInterrupt:
        return EXIT_INTERRUPTED
    except BrokenPipeError:
        _drop_output()
        return EXIT_BROKEN_PIPE
    except (PirdError, OSError, ModuleNotFoundError) as error:
        if getattr(args, "debug", False):
            raise
        print(f"error: {printable(explain(error))}", file=sys.stderr)
        try:
            sys.stdout.flush()
        except OSError:
            _drop_output()
        return EXIT_ERROR
    return status


def _drop_output() -> None:
    """Or Python tries to write it once more as it exits, and reports that failure too."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def explain(error: Exception) -> str:
    if isinstance(error, ModuleNotFoundError) and (
        extra := EXTRAS.get((error.name or "").split(".")[0])
    ):
        return (
            f"this command needs {error.name}, which comes with the [{extra}] extra: "
            f"run `pip install '.[{extra}]'` in the pird-gateway source folder"
        )
    if isinstance(error, OSError) and error.errno in FULL:
        where = error.filename or "the output"
        return f"the disk of {where} is full; make room there, or write to another disk"
    if isinstance(error, IsADirectoryError) and error.filename:
        return f"{error.filename} is a folder, where a file is needed; give the path of a file"
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}; check the path and its permissions"
    return str(error)


def skip_mf4_support() -> None:
    """python-can imports asammdf if it can, and with it pandas: 60 MB and half a second."""
    sys.modules.setdefault("asammdf", None)  # type: ignore[arg-type]
