"""The IDs of diagnostics and transport. Training expects no schedule of them, and no calm."""

from __future__ import annotations

import numpy as np

from firmware_py.can.isotp import FIRST_USUAL_ID
from firmware_py.frames import ERROR, EXTENDED, Array

FIRST_DIAGNOSTIC_ID = 0x700  # makers put testers and ECU replies from here up; OBD has 0x7DF-0x7EF
OBD_IDS = (0x7DF, 0x7EF)
LOW_PRIORITY = 6
# J1939 PDU formats: ISO 15765, acknowledge, request, both transports, claim.
SESSION_FORMATS = (0xC7, 0xC8, 0xCD, 0xCE, 0xDA, 0xDB, 0xE8, 0xEA, 0xEB, 0xEC, 0xEE)
_IS_SESSION_FORMAT = np.isin(np.arange(256), SESSION_FORMATS)


def is_session(can_id: Array, trained: bool) -> Array:
    """Among trained IDs only OBD's own count: some vehicles send ordinary messages above 0x700.

    No remote frame belongs to a session.
    """
    low, high = OBD_IDS if trained else (FIRST_DIAGNOSTIC_ID, 0x7FF)
    pdu_format = _IS_SESSION_FORMAT[can_id >> 16 & 0xFF]
    j1939 = (can_id >= EXTENDED | LOW_PRIORITY << 26) & (can_id < EXTENDED | ERROR) & pdu_format
    session: Array = j1939 | ((can_id >= low) & (can_id <= high))
    return session


def is_low_priority(can_id: Array) -> Array:
    """Frames with these IDs give way to a vehicle's ordinary messages."""
    low: Array = (can_id >= EXTENDED | LOW_PRIORITY << 26) | (
        (can_id >= FIRST_USUAL_ID) & (can_id < EXTENDED)
    )
    return low
