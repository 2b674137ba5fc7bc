"""Updates without a password: one sudo rule, for one command that trusts nothing it is given.

A kit's installer runs as root, so leave to install any kit would be leave to do anything. This
command takes only what the service itself reads and runs. The installer, the unit files and the
hardware's settings stay those of the current release.
"""

from __future__ import annotations

import hashlib
import json
import re
import shutil
import tarfile
from pathlib import Path
from typing import IO

from .files import write_atomically
from .system import ROOT, STATE, USER, Failure, say, target_of

UPDATER = "updater"  # a file in a kit, with the name of the user to allow
SUDOERS = ROOT / "etc/sudoers.d/pird"
WITH_PASSWORD = "push with --ask-password"
MAX_BYTES, MAX_FILES = 400_000_000, 5000

_USER_NAME = re.compile(r"[a-z_][a-z0-9_.-]{0,31}")  # in sudoers, capitals are for aliases
_PART = r"\w[\w.+-]*"
_TAKEN = re.compile(
    rf"(bundle|lib/firmware_py)(/{_PART})+(?<!\.whl)|wheels/{_PART}\.whl|suppress\.toml(\.sig|\.date)?"
    r"|gateway\.toml|(kit|selftest|settings|target)\.json|trusted_key\.pub",
    re.ASCII,
)


def check_user(name: str) -> None:
    if not _USER_NAME.fullmatch(name) or name == USER:
        raise Failure(
            f"{name[:40]!r} cannot be allowed to update; give the name that ssh logs in as"
        )


def allow(name: str) -> None:
    """In place of any user before."""
    check_user(name)
    rule = f"{name} ALL=(root) NOPASSWD: /opt/pird/current/pird update\n"
    write_atomically(SUDOERS, f"# Delete this file to end it.\n{rule}".encode())
    SUDOERS.chmod(0o440)
    say(f"{name} may now push updates without a password.")


def check_earlier(release: Path) -> None:
    """An installer without this module writes as root in the folder that the service owns."""
    if not (release / "board" / Path(__file__).name).exists():
        raise Failure(f"the release before has an older installer; {WITH_PASSWORD}")


def tell_date(content: bytes) -> None:
    """The folder is the gateway's own, so root follows no link that it finds there."""
    (STATE / "date.json").unlink(missing_ok=True)
    with (STATE / "date.json").open("xb") as file:
        file.write(content)


def receive(stream: IO[bytes], current: Path, kit: Path) -> None:
    """Make a kit in the folder `kit`, from a tar archive and the current release's installer."""
    try:
        _unpack(stream, kit)
        offered = dict(json.loads((kit / "kit.json").read_bytes())["sha256"])
        digests = {name: digest for name, digest in offered.items() if _TAKEN.fullmatch(name)}
        if "target.json" in digests:
            _check_hardware(dict(target_of(kit)), target_of(current))
    except (tarfile.TarError, ValueError, LookupError, TypeError, RecursionError) as error:
        raise Failure(f"what came is no whole kit ({error}); push it again") from error
    (kit / "board").mkdir()
    for path in (current / "pird", *filter(Path.is_file, (current / "board").iterdir())):
        name = path.relative_to(current).as_posix()
        digests[name] = hashlib.sha256(shutil.copyfile(path, kit / name).read_bytes()).hexdigest()
    if any(name.endswith(".py") and digests.get(name) != offered[name] for name in offered):
        say(f"The board keeps its own installer and unit files; to renew those, {WITH_PASSWORD}.")
    if UPDATER in offered:
        say(f"Who may update stays as it is; to change that, {WITH_PASSWORD}.")
    (kit / "kit.json").write_text(json.dumps({"sha256": digests}))


def _unpack(stream: IO[bytes], kit: Path) -> None:
    room = MAX_BYTES
    with tarfile.open(fileobj=stream, mode="r|") as archive:
        for count, member in enumerate(archive):
            name, room = member.name.partition("/")[2], room - member.size
            if room < 0 or count > MAX_FILES:
                raise Failure(f"the kit is over {MAX_BYTES // 10**6} MB or {MAX_FILES} files")
            if member.isfile() and _TAKEN.fullmatch(name) and (file := archive.extractfile(member)):
                (kit / name).parent.mkdir(parents=True, exist_ok=True)
                with (kit / name).open("wb") as copy:
                    shutil.copyfileobj(file, copy)


def _check_hardware(offered: dict[str, object], current: dict[str, object]) -> None:
    """Root acts on these: they load modules, write registers, and edit the boot files."""
    if json.dumps(offered, sort_keys=True) != json.dumps(current, sort_keys=True):
        keys = ", ".join(key for key in current if offered.get(key) != current[key])
        raise Failure(
            f"the kit changes the hardware's settings ({keys or 'more'}); {WITH_PASSWORD}"
        )
