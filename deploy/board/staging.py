"""Turns a kit into a release beside the running one, and proves it without touching that one."""

from __future__ import annotations

import hashlib
import json
import os
import platform
import re
import shutil
import sys
import zipfile
from pathlib import Path

from . import runtime, unit
from .changes import setting
from .files import write_atomically
from .system import CURRENT, PREVIOUS, RELEASES, Failure, say, target_of
from .unattended import UPDATER

ROOM_FACTOR = 4  # wheels unpack to about three times their size
SPARE_BYTES = 20 << 20
BUNDLE_PARTS = ("bundle", "selftest.json")
SUPPRESS = "suppress.toml"
SUPPRESS_PARTS = (SUPPRESS, f"{SUPPRESS}.sig", f"{SUPPRESS}.date")
BILL = "sbom.cdx.json"  # of a whole kit; an update makes it untrue, and so takes it away
SETTINGS = "settings.json"  # to change, in a kit that is not whole
# A bundle comes with the code that it was made for. The wheels, settings and key stay the board's.
CODE_PARTS = ("lib/firmware_py", "board", "pird")


def stage(kit: Path, unprivileged: bool = False) -> Path:
    names = _verified(kit)
    whole = "target.json" in names
    if whole:
        _check_system(kit)
    elif not CURRENT.exists():
        raise Failure("no gateway is installed here to take a bundle; push a whole kit first")
    prune()
    RELEASES.mkdir(parents=True, exist_ok=True)
    needed = ROOM_FACTOR * sum((kit / name).stat().st_size for name in names) + SPARE_BYTES
    if shutil.disk_usage(RELEASES).free < needed:
        raise Failure(f"{RELEASES} needs {needed >> 20} MB free; make room")
    numbers = [int(path.name) for path in RELEASES.iterdir() if path.name.isdigit()]
    release = RELEASES / str(max(numbers, default=0) + 1)
    say(f"Unpacking release {release.name}.")
    changed = json.loads((kit / SETTINGS).read_bytes()) if SETTINGS in names else {}
    if not whole:
        groups = [BUNDLE_PARTS, SUPPRESS_PARTS, *((part,) for part in CODE_PARTS)]
        parts = [p for group in groups if any(_is_in(n, group[0]) for n in names) for p in group]
        _share_all_but([*parts, BILL], release)
        names = [name for name in names if any(_is_in(name, part) for part in parts)]
    for name in (name for name in names if name != UPDATER):
        _place(kit / name, release, name)
    if any(_is_in(name, "bundle") for name in names) and not setting(release, "bundle"):
        changed["bundle"] = "bundle"  # until now it has only recorded
    for key, value in changed.items():
        _change_setting(release, key, value)
    if not (setting(release, "bundle") or setting(release, "record")):
        raise Failure("without a bundle, recording is all that this gateway does; add --bundle")
    if SUPPRESS in names:
        _adopt_suppress(release)
    unit.fit_to_settings(release)
    (release / "pird").chmod(0o755)
    if unprivileged:
        (release / runtime.UNPRIVILEGED).touch()
    say("Running the self-test.")
    runtime.self_test(release)
    os.sync()
    return release


def prune() -> None:
    """Keep the current release and the one before it."""
    kept = {CURRENT.resolve(), PREVIOUS.resolve()}
    for release in RELEASES.glob("*"):
        if release.resolve() not in kept:
            shutil.rmtree(release)


def _verified(kit: Path) -> list[str]:
    if not (kit / "kit.json").is_file():
        raise Failure("this is an installed release; unpack a kit and run its own `pird install`")
    listing = json.loads((kit / "kit.json").read_bytes())
    for name, digest in listing["sha256"].items():
        if (
            not (kit / name).is_file()
            or hashlib.sha256((kit / name).read_bytes()).hexdigest() != digest
        ):
            raise Failure(f"{name} in the kit is damaged; copy the kit again")
    return list(listing["sha256"])


def _check_system(kit: Path) -> None:
    target = target_of(kit)
    python, wide = "{}.{}".format(*sys.version_info), sys.maxsize > 2**32
    if platform.machine() != target["machine"] or not wide:
        raise Failure(f"the kit is for a 64-bit {target['machine']} system, which this is not")
    if python != target["python"]:
        raise Failure(
            f"the kit is for {target['system']} with Python {target['python']}, and this system "
            f"has {python}; build it with another --os"
        )


def _change_setting(release: Path, key: str, value: object) -> None:
    """None takes it out. The file is written anew, as the release before may share it."""
    text = (release / "gateway.toml").read_bytes()
    others = re.sub(rb"(?m)^[ \t]*%b[ \t]*=.*\n?" % key.encode(), b"", text)
    line = b"" if value is None else f"{key} = {json.dumps(value)}\n".encode()
    write_atomically(release / "gateway.toml", line + others)


def _adopt_suppress(release: Path) -> None:
    """Name it in the settings. Its time tells a gateway without a clock how late it is at least."""
    if setting(release, "suppress") != SUPPRESS:
        _change_setting(release, "suppress", SUPPRESS)
    if (date := release / f"{SUPPRESS}.date").is_file():
        os.utime(release / SUPPRESS, (int(date.read_bytes()),) * 2)


def _is_in(name: str, part: str) -> bool:
    return f"{name}/".startswith(f"{part}/")


def _share_all_but(parts: list[str], release: Path) -> None:
    """Hard links cost no room, and no release's files are ever changed in place."""
    current = CURRENT.resolve()
    left_out = {current / part for part in parts}
    shutil.copytree(
        current,
        release,
        ignore=lambda folder, names: [name for name in names if Path(folder, name) in left_out],
        copy_function=os.link,
    )


def _place(source: Path, release: Path, name: str) -> None:
    if name.endswith(".whl"):
        try:
            with zipfile.ZipFile(source) as wheel:
                wheel.extractall(release / "lib")
        except zipfile.BadZipFile as error:
            raise Failure(f"{name} in the kit is no wheel; build the kit again") from error
    else:
        (release / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(source, release / name)
