"""Does the same to many boards, a few at a time."""

from __future__ import annotations

import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from typing import NamedTuple

from deploy.remote import Remote
from firmware_py.cli import printable
from firmware_py.errors import PirdError
from firmware_py.host import progress
from firmware_py.host.disk import scratch_folder

DONE, FAILED, NOT_TRIED = "done", "FAILED", "not tried"
TRANSFER_SHARE = 0.5  # of a visit's time, roughly


class Result(NamedTuple):
    host: str
    outcome: str
    detail: str = ""


def visit(
    hosts: Sequence[str],
    options: Sequence[str],
    act: Callable[[Remote], str | None],
    jobs: int,
    keep_going: bool,
    password: str | None = None,
) -> list[Result]:
    """After a failure or Ctrl-C no further board is begun, and those under way are finished.

    `act` may return the detail of its result, which is otherwise the release that runs.
    """
    stop, shares = threading.Event(), dict.fromkeys(hosts, 0.0)

    def unless_stopped(host: str) -> Result:
        if stop.is_set():
            return Result(host, NOT_TRIED)
        with progress.reporting_to(lambda share: shares.update({host: TRANSFER_SHARE * share})):
            result = _visit(host, options, act, password)
        shares[host] = 1
        if result.outcome == FAILED and not keep_going:
            stop.set()
        return result

    with (
        progress.shown(f"{len(hosts)} boards"),
        progress.watching(lambda: sum(shares.values()) / len(shares)),
        ThreadPoolExecutor(jobs) as pool,
    ):
        visits = [pool.submit(unless_stopped, host) for host in hosts]
        try:
            for pending in visits:
                pending.result()
        except KeyboardInterrupt:
            pass
        finally:
            stop.set()
    return [done.result() for done in visits]


def _visit(
    host: str, options: Sequence[str], act: Callable[[Remote], str | None], password: str | None
) -> Result:
    causes = []

    def show(line: str) -> None:
        sys.stderr.write(f"{host}: {printable(line)}\n")
        if line.startswith(("error: ", "ssh: ", "sudo: ")):
            causes.append(line.removeprefix("error: "))

    try:
        with (
            scratch_folder() as scratch,
            closing(Remote(host, options, scratch, show, password)) as remote,
        ):
            return Result(host, DONE, act(remote) or remote.what_runs())
    except (PirdError, OSError) as error:
        return Result(host, FAILED, "; ".join([*causes[:1], str(error)]))
