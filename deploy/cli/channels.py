"""A kit's flags for the CAN side: which bus is on which channel, and at what bitrate."""

from __future__ import annotations

import argparse
import logging
import re
from collections.abc import Collection, Sequence

from deploy.packaging import bittiming
from deploy.packaging.hardware import HATS, TWO_CHANNEL_HATS, Board, Hat
from deploy.packaging.kit import Channel
from firmware_py.errors import PirdError
from firmware_py.logs.candump import bus_name

logger = logging.getLogger(__name__)

BITRATES, DATA_BITRATES = (10_000, 10**6), (10_000, 10**7)
DEVICE = re.compile(r"/dev/[A-Za-z0-9_./:+-]{1,200}")

_INTERFACE = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,14}")
_BUS = re.compile(r"([^=]+)=([^=,]+)(?:,(\d{1,9}))?(?:,(\d{1,9}))?", re.ASCII)


def hat_and_channels(args: argparse.Namespace, board: Board) -> tuple[Hat, list[Channel]]:
    """Without --bus, there is one channel, whose bus has no name."""
    hat = TWO_CHANNEL_HATS.get(args.hat, HATS[args.hat]) if args.bus else HATS[args.hat]
    if not hat.fits(board):
        fitting = ", ".join(name for name, other in HATS.items() if other.fits(board))
        raise PirdError(f"--hat {args.hat} does not go with a {board.about}; choose from {fitting}")
    channels = _listed(args, hat) if args.bus else [_only(args, board, hat)]
    if args.data_sample_point and not any(channel.data_bitrate for channel in channels):
        raise PirdError("--data-sample-point is for CAN FD; add --data-bitrate")
    for channel in channels:
        _check_timing(args, hat, channel)
        form = _INTERFACE if hat.driver == "socketcan" else DEVICE
        if not (channel.device or form.fullmatch(channel.iface)):
            flag = "--bus" if args.bus else "--iface"
            raise PirdError(f"{flag} {channel.iface!r} is not a name like {hat.iface}")
    return hat, channels


def check_buses(channels: Sequence[Channel], trained: Collection[str | None]) -> None:
    if None in trained and len(channels) > 1:
        raise PirdError("the bundle is for one bus; export one from a log of them all")
    if None not in trained and {channel.bus for channel in channels} != set(trained):
        raise PirdError(
            f"the bundle has the buses {', '.join(map(str, trained))}; give --bus "
            "NAME=CHANNEL,BITRATE for each, or export only one of them with --channel"
        )


def check_loggable(channels: Sequence[Channel]) -> None:
    """The first bundle takes its buses' names from the drives, and must find them here."""
    for bus in (channel.bus for channel in channels if channel.bus):
        if bus_name(bus) != bus:
            raise PirdError(f"a log cannot hold the name {bus!r}; call that bus {bus_name(bus)}")


def _only(args: argparse.Namespace, board: Board, hat: Hat) -> Channel:
    if hat.iface == board.own_iface and not (hat.boards or args.iface):
        raise PirdError(
            f"on a {board.about}, {hat.iface} is the built-in controller; name the adapter with "
            "--iface, as `ip link` shows it there"
        )
    return Channel("", args.iface or hat.iface, args.bitrate, args.data_bitrate)


def _listed(args: argparse.Namespace, hat: Hat) -> list[Channel]:
    if args.iface:
        raise PirdError("--bus says where each bus is; leave out --iface")
    if not hat.channels and (hat.config or hat.pinmux):
        raise PirdError(
            f"--hat {args.hat} has one channel; --bus needs USB adapters, or one of "
            + ", ".join(TWO_CHANNEL_HATS)
        )
    channels = [_parse(flag, args, hat) for flag in args.bus]
    if not len(channels) == len({c.bus for c in channels}) == len({c.iface for c in channels}):
        raise PirdError("a bus or a channel is in two --bus flags; give each once")
    if len(channels) > 1 and not hat.channels:
        logger.warning("USB adapters can swap names between boots; see docs/buses.md")
    return channels


def _parse(flag: str, args: argparse.Namespace, hat: Hat) -> Channel:
    found = _BUS.fullmatch(flag) if flag.isprintable() else None
    bitrate = found and int(found[3] or args.bitrate or 0)
    if not (found and bitrate):
        example = f"body={1 if hat.channels else hat.iface},500000"
        raise PirdError(f"--bus {flag!r} must be like {example}")
    data_bitrate = int(found[4]) if found[4] else None if found[3] else args.data_bitrate
    for rate, (least, most) in ((bitrate, BITRATES), (data_bitrate, DATA_BITRATES)):
        if rate is not None and not least <= rate <= most:
            raise PirdError(f"--bus {flag}: {rate} bit/s is not from {least} to {most}")
    if not hat.channels:
        return Channel(found[1], found[2], bitrate, data_bitrate)
    devices = {str(number): device for number, device in enumerate(hat.channels)}
    if not (device := devices.get(found[2])):
        raise PirdError(f"--bus {flag}: this HAT has the channels {' and '.join(devices)}")
    return Channel(found[1], f"can-{device}", bitrate, data_bitrate, device)


def _check_timing(args: argparse.Namespace, hat: Hat, channel: Channel) -> None:
    bitrate, data_bitrate = channel.bitrate, channel.data_bitrate
    if data_bitrate and not hat.fd:
        raise PirdError(f"--hat {args.hat} has no CAN FD; leave out --data-bitrate")
    if data_bitrate and data_bitrate < bitrate:
        raise PirdError("--data-bitrate is below --bitrate, which CAN FD forbids; check both")
    if hat.bitrates and bitrate not in hat.bitrates:
        rates = ", ".join(map(str, hat.bitrates))
        raise PirdError(f"--hat {args.hat} can only run at {rates} bit/s; check --bitrate")
    if args.sample_point and hat.driver != "socketcan":
        raise PirdError(f"--hat {args.hat} has a fixed sample point; leave out --sample-point")
    bittiming.check(hat, "nominal", bitrate, args.sample_point)
    if data_bitrate:
        bittiming.check(hat, "data", data_bitrate, args.data_sample_point)
