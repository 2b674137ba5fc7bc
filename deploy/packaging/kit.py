"""The kit: one archive with all that a board needs. The same input and day give the same bytes."""

from __future__ import annotations

import gzip
import hashlib
import io
import json
import tarfile
import time
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import firmware_py
from deploy import board as installer
from deploy.board import unattended
from deploy.board.system import Failure
from deploy.packaging.bill import BILL, bill_of
from deploy.packaging.bittiming import FD_SAMPLE_POINT
from deploy.packaging.hardware import Board, Hat
from firmware_py.bundle import MANIFEST, load_buses, read_files, selftest, signature
from firmware_py.bundle.suppressions import entries_for_today, load_entries
from firmware_py.errors import PirdError
from firmware_py.logs.pulled import DRIVES
from firmware_py.model.profile import verdict_of

FOLDER = "pird-kit"
KIT_VERSION = 1
DAY_S = 86_400
MAX_BYTES = 60_000_000
MAX_UNPACKED_BYTES = 400_000_000
STATE_FOLDER = "/var/lib/pird"
TRUSTED_KEY = "trusted_key.pub"
SUPPRESS = "suppress.toml"
SETTINGS = "settings.json"  # to change on the board, in a kit that is not whole


@dataclass(frozen=True)
class Channel:
    bus: str  # its name in the bundle
    iface: str
    bitrate: int
    data_bitrate: int | None = None
    device: str | None = None  # the controller's address; the board gives it the name `iface`


@dataclass(frozen=True)
class Target:
    board: Board
    hat: Hat
    system: str
    python: str
    iface: str
    bitrate: int
    serial: str
    baud: int
    data_bitrate: int | None = None
    bench: bool = False
    journal: bool = False
    trusted_key: Path | None = None
    sample_point: float | None = None  # as a share of the bit
    data_sample_point: float | None = None
    channels: Sequence[Channel] = ()  # if any, `iface` and the bitrates above are the first one's
    outputs: Mapping[str, object] = field(default_factory=dict)  # more of the gateway's settings


def whole_kit(target: Target, bundle: Mapping[str, bytes], wheels: Mapping[str, bytes]) -> bytes:
    """`bundle` is from `bundle_part`, with that from `suppress_part` if there is one. A gateway
    that records may do without.
    """
    settings = 'bundle = "bundle"\n' * (f"bundle/{MANIFEST}" in bundle) + _settings(target)
    settings += f'suppress = "{SUPPRESS}"\n' * (SUPPRESS in bundle)
    files = {"selftest.json": b"{}", **bundle, "gateway.toml": settings.encode()}
    files |= {f"wheels/{name}": content for name, content in wheels.items()}
    files |= _runtime()
    if target.trusted_key:
        files[TRUSTED_KEY] = "".join(
            f"{k}\n" for k in signature.public_keys(target.trusted_key)
        ).encode()
    description: dict[str, object] = {
        "board": target.board.name,
        "hat": target.hat.name,
        "system": target.system,
        "python": target.python,
        "machine": target.board.machine,
        "driver": target.hat.driver,
        "iface": target.iface,
        "bitrate": target.bitrate,
        "data_bitrate": target.data_bitrate,
        **_sample_points(target, target.data_bitrate),
        "bench": target.bench,
        "serial": target.serial,
        "config": [*target.hat.config, *target.board.config],
        "mask": target.board.mask,
        "modules": target.hat.modules,
        "pinmux": target.hat.pinmux,
    }
    if target.channels:
        description["channels"] = [
            asdict(channel) | _sample_points(target, channel.data_bitrate)
            for channel in target.channels
        ]
    return _archive({**files, "target.json": json.dumps(description, indent=1).encode()})


def _sample_points(target: Target, data_bitrate: int | None) -> dict[str, float | None]:
    usual = FD_SAMPLE_POINT if data_bitrate else None
    return {
        "sample_point": target.sample_point or usual,
        "data_sample_point": target.data_sample_point or usual,
    }


def bundle_kit(bundle: Mapping[str, bytes]) -> bytes:
    """For a board that has wheels and settings, but whose runtime may predate the bundle.

    It may hold a suppression file and settings too, or only those.
    """
    return _archive({**bundle, **_runtime()})


def installer_kit() -> bytes:
    """The `pird` command alone."""
    return _archive({})


def with_this_installer(kit: bytes) -> bytes:
    """An older kit's installer lacks the newer checks, so this release's takes its place."""
    files = unpacked(kit)
    listing = json.loads(files.pop("kit.json"))
    if listing["version"] > KIT_VERSION:
        raise PirdError("the kit is from a newer release; update pird-gateway here")
    if _digests(files) != listing["sha256"]:
        raise PirdError("the kit's files do not match their checksums; build it again")
    rest = {name: data for name, data in files.items() if not name.startswith("board/")}
    return kit if rest | _installer() == files else _archive(rest)


def unix_text(content: bytes) -> bytes:
    """A checkout on Windows may have CR LF, which a shell takes for a part of each command."""
    return content if b"\0" in content else content.replace(b"\r\n", b"\n")


def bundle_part(folder: Path, allow_simulated: bool, trusted_key: Path | None) -> dict[str, bytes]:
    """A checked bundle's files, and the results that the board must reproduce with it."""
    profiles = load_buses(folder, partial(signature.verify, trusted_key) if trusted_key else None)
    if any(p.origin.get("simulated") for p in profiles.values()) and not allow_simulated:
        raise PirdError(
            f"{folder} was trained on the simulated vehicle and protects no real one; "
            "export with --benign, or add --allow-simulated for a bench"
        )
    files = {f"bundle/{name}": content for name, content in read_files(folder).items()}
    if (signed := folder / signature.SIGNATURE).is_file():
        files[f"bundle/{signed.name}"] = unix_text(signed.read_bytes())
    return {**files, "selftest.json": json.dumps(selftest.results_of(profiles)).encode()}


def suppress_part(path: Path, trusted_key: Path | None) -> dict[str, bytes]:
    """A checked suppression file. If an entry has a date, the board is told today's."""
    entries = load_entries(path, trusted_key)
    entries_for_today(path)
    files = {SUPPRESS: path.read_bytes()}
    if (signed := signature.signature_of(path)).is_file():
        files[f"{SUPPRESS}.sig"] = unix_text(signed.read_bytes())
    if any(entry.until for entry in entries):
        files[f"{SUPPRESS}.date"] = str(int(time.time()) // DAY_S * DAY_S).encode()
    return files


def updater_part(user: str) -> dict[str, bytes]:
    try:
        unattended.check_user(user)
    except Failure as error:
        raise PirdError(f"--updates-by {error}") from None
    return {unattended.UPDATER: user.encode()}


def recording(record: bool, quota_mb: float | None) -> dict[str, object]:
    """The settings that start or stop it. None takes one out."""
    quota = {"record_mb": quota_mb} if quota_mb else {}
    return {"record": f"{STATE_FOLDER}/{DRIVES}" if record else None, **quota}


def settings_part(values: Mapping[str, object]) -> dict[str, bytes]:
    return {SETTINGS: json.dumps(values).encode()}


def verdicts_in(files: Mapping[str, bytes]) -> list[str | None]:
    """Export's verdict on each bus of the bundle among a kit's files."""
    own = [name for name in files if name.startswith("bundle/") and name.endswith(f"/{MANIFEST}")]
    try:
        manifests = [dict(json.loads(files[name])) for name in own]
    except (ValueError, TypeError) as error:
        raise PirdError(f"the kit's bundle is damaged ({error}); build it again") from error
    return [verdict_of(manifest["origin"]) for manifest in manifests if "origin" in manifest]


def read_kit(path: Path) -> bytes:
    if path.is_dir():
        raise PirdError(f"{path} is a folder, and a kit is a file; give a bundle to --bundle")
    if not path.is_file():
        raise PirdError(f"{path} does not exist; build it with `pird kit`")
    if path.stat().st_size > MAX_BYTES:
        raise PirdError(f"{path} is over {MAX_BYTES // 10**6} MB, so it is no kit; build one")
    content = path.read_bytes()
    try:
        describe(content)
    except (tarfile.TarError, OSError, EOFError, zlib.error, LookupError, ValueError) as error:
        raise PirdError(f"{path} is not a whole kit ({error}); build it again") from error
    return content


def describe(kit: bytes) -> dict[str, Any]:
    """What a whole kit was built for."""
    files = unpacked(kit)
    if not {"kit.json", "target.json"} <= files.keys():
        raise LookupError("it has no kit.json or no target.json")
    target: dict[str, Any] = json.loads(files["target.json"])
    return target


def unpacked(kit: bytes) -> dict[str, bytes]:
    plain = gzip.GzipFile(fileobj=io.BytesIO(kit)).read(MAX_UNPACKED_BYTES)  # checks the CRC too
    with tarfile.open(fileobj=io.BytesIO(plain)) as archive:
        return {
            member.name.removeprefix(f"{FOLDER}/"): file.read()
            for member in archive
            if member.isfile() and (file := archive.extractfile(member))
        }


def _settings(target: Target) -> str:
    values: dict[str, object] = {
        "driver": target.hat.driver,
        "iface": target.iface,
        "bitrate": target.bitrate,
        "serial": target.serial,
        "baud": target.baud,
        **target.outputs,
    }
    if target.trusted_key:
        values["trusted_key"] = TRUSTED_KEY
    if target.journal:
        values |= {"journal": f"{STATE_FOLDER}/journal", "captures": f"{STATE_FOLDER}/captures"}
    if target.bench:
        values["bench"] = True
    if target.hat.driver == "slcan":  # an adapter that refuses to be silent then stays closed
        values["driver_options.listen_only"] = not target.bench
    for channel in target.channels:
        key = f"buses.{json.dumps(channel.bus, ensure_ascii=False)}"
        values |= {f"{key}.iface": channel.iface, f"{key}.bitrate": channel.bitrate}
    # For text without control characters, JSON's notation is TOML's too.
    return "".join(f"{key} = {json.dumps(v, ensure_ascii=False)}\n" for key, v in values.items())


def _sources(folder: Path, prefix: str) -> Iterator[tuple[str, bytes]]:
    for path in sorted(folder.rglob("*")):
        name = path.relative_to(folder)
        if path.is_file() and not any(part.startswith((".", "__pycache__")) for part in name.parts):
            yield f"{prefix}/{name.as_posix()}", unix_text(path.read_bytes())


def _runtime() -> dict[str, bytes]:
    return dict(_sources(Path(firmware_py.__file__).parent, "lib/firmware_py"))


def _installer() -> dict[str, bytes]:
    files = dict(_sources(Path(installer.__file__).parent, "board"))
    files["pird"] = files.pop("board/pird.sh")
    return files


def _digests(files: Mapping[str, bytes]) -> dict[str, str]:
    return {name: hashlib.sha256(files[name]).hexdigest() for name in sorted(files)}


def _archive(files: dict[str, bytes]) -> bytes:
    files |= _installer()
    files[BILL] = bill_of(files)
    listing = {"version": KIT_VERSION, "sha256": _digests(files)}
    files["kit.json"] = json.dumps(listing, indent=1).encode()
    packed = io.BytesIO()
    with (
        gzip.GzipFile(fileobj=packed, mode="wb", compresslevel=6, mtime=0) as packer,
        tarfile.open(fileobj=packer, mode="w") as archive,
    ):
        for name in sorted(files):
            member = tarfile.TarInfo(f"{FOLDER}/{name}")
            member.size, member.mode = len(files[name]), 0o755 if name == "pird" else 0o644
            member.mtime = 1_700_000_000  # any fixed time will do, but tar warns of 1970
            archive.addfile(member, io.BytesIO(files[name]))
    if packed.tell() > MAX_BYTES:
        raise PirdError(
            f"the kit is over {MAX_BYTES // 10**6} MB; give smaller wheels with --wheels"
        )
    return packed.getvalue()
