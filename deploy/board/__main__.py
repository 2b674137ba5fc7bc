"""Install, roll back or diagnose PIRD Gateway on this board."""

from __future__ import annotations

import argparse
import fcntl
import os
import signal
import sys
import tempfile
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from . import changes, interface, runtime, setup, staging, switch, unattended, unit
from .system import CURRENT, HOME, PREVIOUS, ROOT, STATE, Failure, attempt, target_of

HERE = Path(__file__).resolve().parent.parent  # the kit or the release
MAX_HEADER_BYTES = 256  # the action, and the content of the date's file


@contextmanager
def _changing() -> Iterator[None]:
    """One change at a time, which a dropped connection does not interrupt."""
    runtime.need_root("this changes the system")
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    os.umask(0o022)
    HOME.mkdir(parents=True, exist_ok=True)
    with (HOME / "lock").open("w") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise Failure("another update is under way; wait for it to end") from None
        if (switch.TRIAL_UNITS / switch.GATEWAY).exists():  # left by one that was killed
            switch.abandon()
        try:
            yield
        finally:
            staging.prune()


def install(allow_weakening: bool = False) -> None:
    """Install the kit that this command came in."""
    with _changing():
        release = staging.stage(HERE)
        changes.review(release, allow_weakening)
        setup.check_overlays(release)
        setup.add_user()
        switch.switch_to(release)
        setup.claim_hardware(release)
        if (HERE / unattended.UPDATER).is_file():
            unattended.allow((HERE / unattended.UPDATER).read_text())


def update() -> None:
    """Take a kit from `push`, for a user who may do no more than that."""
    action, _, date = sys.stdin.buffer.readline(MAX_HEADER_BYTES).strip().partition(b" ")
    if not action:  # `push` only asks whether it may
        return
    runtime.need_root("this changes the system")
    os.umask(0o022)
    with suppress(OSError):
        unattended.tell_date(date)
    if action == b"rollback":
        if PREVIOUS.exists():
            unattended.check_earlier(PREVIOUS)
        rollback()
        return
    with _changing(), tempfile.TemporaryDirectory(dir=ROOT / "var/tmp") as kit:
        unattended.receive(sys.stdin.buffer, CURRENT.resolve(), Path(kit))
        release = staging.stage(Path(kit), unprivileged=True)
        changes.review(release, allow_weakening=False)
        switch.switch_to(release)
        unit.drop_stale_metrics(release)


def rollback(allow_weakening: bool = False) -> None:
    """Go back to the release before."""
    with _changing():
        if not PREVIOUS.exists():
            raise Failure("there is no earlier release to go back to")
        release = PREVIOUS.resolve()
        changes.review(release, allow_weakening)
        switch.switch_to(release)
        setup.claim_hardware(release)


def doctor() -> None:
    """Check the bundle, interface, bitrate, errors, silence, traffic, port and service."""
    release = CURRENT.resolve()
    print(f"release {release.name}", flush=True)
    # A serial adapter has one reader, and only root can stop the service to take its place.
    pauses = runtime.is_unprivileged(release) and target_of(release)["driver"] != "socketcan"
    if paused := pauses and attempt("systemctl", "is-active", switch.GATEWAY):
        runtime.need_root("this stops the service while it listens")
        attempt("systemctl", "stop", switch.GATEWAY)
        os.environ["PIRD_SERVICE_PAUSED"] = "1"
    try:
        sys.exit(runtime.call(release, "doctor", "--config", release / "gateway.toml"))
    finally:
        if paused:
            attempt("systemctl", "start", switch.GATEWAY)


def workshop(minutes: str) -> None:
    """Let a workshop use diagnostics for some minutes; 0 ends that."""
    runtime.need_root("this changes what the gateway reports")
    # Never as root, which would follow any link that the service has left in its folder.
    words = "workshop", "--state", STATE, "--", minutes
    sys.exit(runtime.call(CURRENT.resolve(), *words, confined=True))


def can_up() -> None:
    """Bring up the CAN interface; pird-can.service runs this."""
    interface.bring_up(target_of(HERE))


def abandon() -> None:
    """End the trial of a release whose installer was killed; a timer runs this."""
    with _changing():
        pass


def _is_for_the_runtime(words: list[str], own: Collection[str]) -> bool:
    """It has the help and all other verbs. A kit's cannot run yet, and anyone may ask for help."""
    verb = next((word for word in words if not word.startswith("-")), None)
    if verb is None and "--version" not in words and runtime.is_unprivileged(HERE) and os.geteuid():
        return False
    return verb not in own and HERE.is_relative_to(HOME.resolve()) and runtime.has_verbs(HERE)


def main() -> int:
    parser = argparse.ArgumentParser(prog="pird", description=__doc__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    actions: tuple[Callable[..., None], ...] = (
        doctor,
        workshop,
        install,
        update,
        rollback,
        can_up,
        abandon,
    )
    for action in actions:
        name = action.__name__.replace("_", "-")
        command = commands.add_parser(name, help=action.__doc__)
        command.set_defaults(action=action)
        if action is workshop:
            command.add_argument("minutes", metavar="MINUTES")
        if action in (install, rollback):
            about = "even if it acknowledges frames, or drops the bundle or the trusted key"
            command.add_argument(changes.FLAG, action="store_true", help=about)
    words = [*sys.argv[2:3], "--help"] if sys.argv[1:2] == ["help"] else sys.argv[1:]
    try:
        if _is_for_the_runtime(words, commands.choices):
            return runtime.call_verb(HERE, words)
        flags = vars(parser.parse_args(words))
        flags.pop("action")(**flags)
    except (Failure, OSError) as error:
        read_only = isinstance(error, OSError) and "Read-only" in str(error)
        print(f"error: {error}" + "; make the root writable first" * read_only, file=sys.stderr)
        return 2
    return 0


if __name__ == "__main__":
    sys.exit(main())
