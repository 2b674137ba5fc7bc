"""The gateway's settings: defaults, then a TOML file, then flags."""

from __future__ import annotations

import argparse
import dataclasses
import difflib
import os
import re
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from firmware_py.config.text import decode_text
from firmware_py.errors import PirdError

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

MAX_FILE_BYTES = 1 << 16
MQTT_VERSIONS = ("auto", "5", "3.1.1")

parse_toml = tomllib.loads


def _setting(default: Any, kind: type, metavar: str, about: str, *bounds: float) -> Any:
    details = {"kind": kind, "metavar": metavar, "help": about, "bounds": bounds}
    return field(default=default, metadata=details)


@dataclass(frozen=True)
class Settings:
    """Each is a key in the file, and a flag with dashes for underscores."""

    bundle: Path | None = _setting(None, Path, "DIR", "what export wrote")
    iface: str = _setting("can0", str, "NAME", "the channel, or a device path")
    driver: str = _setting("socketcan", str, "NAME", "the python-can interface")
    bitrate: int | None = _setting(
        None, int, "N", "bit/s; SocketCAN's is set by ip link", 1000, 1e7
    )
    serial: str | None = _setting(None, str, "PORT", "also send the events here")
    baud: int = _setting(115_200, int, "N", "the serial line's speed", 1200, 1.2e7)
    heartbeat_s: float = _setting(2.0, float, "S", "between status events", 0.1, 3600)
    journal: Path | None = _setting(None, Path, "DIR", "keep the events here")
    captures: Path | None = _setting(None, Path, "DIR", "keep the frames around each incident here")
    quota_mb: float = _setting(
        64.0, float, "MB", "the most that each of those two holds", 0.01, 1e6
    )
    trusted_key: Path | None = _setting(None, Path, "FILE", "accept only bundles that it signed")
    driver_options: Mapping[str, Any] | None = _setting(None, dict, "", "for python-can's Bus")
    bench: bool = _setting(False, bool, "", "acknowledge frames; never use it in a vehicle")
    state: Path | None = _setting(None, Path, "DIR", "keep what must outlast a restart here")
    suppress: Path | None = _setting(None, Path, "FILE", "entries that mute alerts")
    buses: Mapping[str, Any] | None = _setting(None, dict, "", "each bus's interface")
    vehicle: str | None = _setting(None, str, "NAME", "for the back ends (default: the host name)")
    mqtt: str | None = _setting(None, str, "URL", "mqtt:// or mqtts://HOST[:PORT][/TOPIC]")
    mqtt_user: str | None = _setting(None, str, "NAME", "for the broker")
    mqtt_password_file: Path | None = _setting(None, Path, "FILE", "holds that user's password")
    syslog: str | None = _setting(None, str, "URL", "udp://, tcp:// or tls://HOST[:PORT]")
    tls_ca: Path | None = _setting(None, Path, "FILE", "trust only these, and not the system's")
    tls_cert: Path | None = _setting(None, Path, "FILE", "the gateway's own certificate")
    tls_key: Path | None = _setting(None, Path, "FILE", "its key, if that is in another file")
    format: str = _setting("json", str, "json|ocsf", "of the records for MQTT and syslog")
    metrics: Path | None = _setting(None, Path, "FILE.prom", "keep Prometheus metrics here")
    anomalies_as_alerts: bool = _setting(False, bool, "", "make every anomaly an alert")
    record: Path | None = _setting(None, Path, "DIR", "keep every drive here; it needs no bundle")
    record_mb: float = _setting(2000.0, float, "MB", "the most that the drives take", 0.01, 6000)
    mqtt_version: str = _setting("auto", str, "|".join(MQTT_VERSIONS), "auto tries 5, then 3.1.1")

    @property
    def acknowledges(self) -> bool:
        """Whether the user has asked for that."""
        return self.bench or not (self.driver_options or {}).get("listen_only", True)


_FIELDS = {setting.name: setting for setting in dataclasses.fields(Settings)}


class _Listed(argparse.Action):
    """`--iface a --iface b` is `--iface a,b`."""

    def __call__(self, _: Any, namespace: argparse.Namespace, value: Any, flag: Any = None) -> None:
        earlier = getattr(namespace, self.dest)
        setattr(
            namespace, self.dest, f"{earlier},{value}" if earlier not in (None, value) else value
        )


def add_flags(parser: argparse.ArgumentParser, *names: str) -> None:
    """A flag for each setting named, or for all of them."""
    parser.add_argument("--config", type=Path, metavar="FILE", help="a TOML file of settings")
    for name in names or [name for name in _FIELDS if name != "driver_options"]:
        default, details = _FIELDS[name].default, _FIELDS[name].metadata
        flag = "--" + name.replace("_", "-")
        if name == "buses":
            add_bus_flag(parser)
            continue
        if details["kind"] is bool:
            parser.add_argument(flag, action="store_true", default=None, help=details["help"])
            continue
        parser.add_argument(
            flag,
            type=details["kind"],
            action=_Listed if name == "iface" else "store",
            metavar=details["metavar"],
            help=details["help"] + ("" if default is None else f" (default: {default})"),
        )


def add_bus_flag(parser: argparse.ArgumentParser) -> None:
    about = "where a bus is connected; repeat it for each"
    parser.add_argument("--bus", action="append", metavar="NAME=IFACE[,BITRATE]", help=about)


def from_arguments(args: argparse.Namespace) -> Settings:
    values: dict[str, Any] = (
        {"state": Path(state)} if (state := os.environ.get("PIRD_STATE")) else {}
    )
    values |= read_file(args.config) if args.config else {}
    for name in _FIELDS:
        if (value := getattr(args, name, None)) is not None:
            values[name] = checked(name, value, "--" + name.replace("_", "-"))
    if getattr(args, "bus", None):
        values["buses"] = parse_buses(args.bus)
    chosen = Settings(**values)
    if chosen.serial and Path(chosen.serial).resolve() == Path(chosen.iface).resolve():
        raise PirdError(f"{chosen.serial} is the CAN adapter; give another port for the events")
    return chosen


def parse_buses(flags: list[str]) -> dict[str, Any]:
    buses: dict[str, Any] = {}
    for flag in flags:
        found = re.fullmatch(r"(?:([^=]+)=)?([^=,]+)(?:,(\d+))?", flag, re.ASCII)
        if not found or (found[1] or found[2]) in buses:
            raise PirdError(f"--bus {flag} must be like body=can1, and name each bus once")
        bitrate = {"bitrate": int(found[3])} if found[3] else {}
        buses[found[1] or found[2]] = {"iface": found[2], **bitrate}
    return buses


def read_file(path: Path) -> dict[str, Any]:
    """The settings in a file. A relative path in it starts at the file's own folder."""
    with path.open("rb") as file:
        content = file.read(MAX_FILE_BYTES + 1)
    if len(content) > MAX_FILE_BYTES:
        raise PirdError(f"{path} is over {MAX_FILE_BYTES >> 10} kB; give a file of settings")
    try:
        found = parse_toml(decode_text(content))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise PirdError(f"{path} is not TOML ({error}); mend it") from error
    values = {}
    for name, value in found.items():
        if name not in _FIELDS:
            near = [key for key in _FIELDS if name.startswith(key)]
            near += difflib.get_close_matches(name, _FIELDS, 1)
            remedy = f"did you mean `{near[0]}`?" if near else f"the keys are {', '.join(_FIELDS)}"
            raise PirdError(f"{path}: unknown key `{name}`; {remedy}")
        is_path = _FIELDS[name].metadata["kind"] is Path and isinstance(value, str) and value
        values[name] = checked(name, path.parent / value if is_path else value, f"{path}: `{name}`")
    return values


def checked(name: str, value: Any, where: str) -> Any:
    kind, bounds = _FIELDS[name].metadata["kind"], _FIELDS[name].metadata["bounds"]
    if name == "mqtt_version":
        if str(value) not in MQTT_VERSIONS:
            raise PirdError(f"{where} must be one of {', '.join(MQTT_VERSIONS)}")
        return str(value)
    if kind is bool:
        if not isinstance(value, bool):
            raise PirdError(f"{where} must be true or false")
        return value
    fits = isinstance(value, (int, float) if kind is float else kind) and not isinstance(
        value, bool
    )
    if bounds and not (fits and bounds[0] <= value <= bounds[1]):
        number = "a whole number" if kind is int else "a number"
        raise PirdError(f"{where} must be {number} from {bounds[0]:g} to {bounds[1]:.0f}")
    if not fits or value == "" or "\0" in str(value):
        raise PirdError(f"{where} must be {'a table' if kind is dict else 'some text in quotes'}")
    return value
