"""GMLAN's unsegmented answers: fault codes and data packets come on an ID apart, without ISO-TP."""

from __future__ import annotations

from firmware_py.can import isotp
from firmware_py.frames import US, Array

READ_CODES = 0xA9
PACKETS_US = 6 * US  # an ECU stops sending them 5 s after its tester's last word
TO_ALL = 0x101
# Each ECU's ID for requests, and the one for these answers.
ANSWER_IDS = dict(
    zip(
        (*range(0x241, 0x260), *isotp.OBD_REQUESTS),
        (*range(0x541, 0x560), *range(0x5E8, 0x5F0)),
        strict=True,
    )
)


def is_answer_id(can_id: Array) -> Array:
    found: Array = ((can_id >= 0x541) & (can_id < 0x560)) | (can_id >> 3 == 0x5E8 >> 3)
    return found


def asked_of(can_id: int, service: int) -> dict[int, int]:
    """The IDs on which a request may be answered so, each with the ID that asked. Any
    request counts, as the packets that it keeps going may have been asked for before we listened.
    Only OBD's ID for all ECUs is too common for that.
    """
    to_all = can_id == TO_ALL or (can_id == isotp.OBD_TO_ALL and service == READ_CODES)
    if to_all:
        return dict.fromkeys(ANSWER_IDS.values(), can_id)
    return {ANSWER_IDS[can_id]: can_id} if can_id in ANSWER_IDS else {}
