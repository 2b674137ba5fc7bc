"""What the requests of UDS (ISO 14229-1), OBD-II and XCP mean, and which of them change state."""

from __future__ import annotations

from typing import NamedTuple

POSITIVE, NEGATIVE = 0x40, 0x7F  # added to the service in an answer; and the service of a refusal
NO_ANSWER_WANTED = 0x80  # in a sub-function
OBD_CONTROL, SESSION, SECURITY_ACCESS, IO_CONTROL, TRANSFER = 0x08, 0x10, 0x27, 0x2F, 0x36
XCP = 0x100  # added to an XCP command, so that it is no UDS service
XCP_CONNECT, XCP_UNLOCK = XCP | 0xFF, XCP | 0xF7
LAST_OBD_MODE = 0x0A
ANY = 1 << 32

AGREED, PENDING = 0x00, 0x78  # in place of a refusal's code; and the code for "wait"
UNKNOWN_SERVICE, UNKNOWN_FUNCTION, OUT_OF_RANGE = 0x11, 0x12, 0x31
REFUSALS = {
    UNKNOWN_SERVICE: "no such service",
    UNKNOWN_FUNCTION: "no such sub-function",
    0x13: "wrong length",
    0x21: "busy",
    0x22: "conditions not correct",
    0x24: "out of sequence",
    OUT_OF_RANGE: "out of range",
    0x33: "access denied",
    0x35: "wrong key",
    0x36: "too many tries",
    0x37: "delay not over",
    0x7E: "not in this session",
    0x7F: "not in this session",
    0x83: "engine running",
    0x88: "vehicle too fast",
}


class Harm(NamedTuple):
    """High: it stops an ECU, replaces its program or moves something. Medium: it changes stored
    data or opens the way to that. Low: it hides or erases fault codes.
    """

    severity: str
    words: str


class Service(NamedTuple):
    name: str
    least: int  # bytes of a request, its service included
    most: int = ANY
    harm: Harm | dict[int, Harm] | None = None  # by sub-function, if it depends on that
    subject: int = 0  # bytes after the service that say what it acts on; an answer repeats them
    has_function: bool = False  # the first of those is a sub-function

    def fits(self, size: int) -> bool:
        return self.least <= size <= self.most


def _by_function(name: str, least: int, most: int, harm: Harm | dict[int, Harm] | None) -> Service:
    return Service(name, least, most, harm, 1, True)


_PROGRAMMING = Harm("high", "programming session")
_KEY = Harm("medium", "unlocking with a key")
_CLEAR = Harm("low", "clearing of fault codes")
_DOWNLOAD = Harm("high", "download")
_MEMORY = Harm("high", "memory write")
_ACTUATOR = Harm("high", "actuator control")
_ROUTINE = Harm("high", "start of a routine")
_WRITE = Harm("medium", "data write")

SERVICES: dict[int, Service] = {
    0x01: Service("OBD current data", 2, 7, subject=1),
    0x02: Service("OBD freeze frame", 2, 7),
    0x03: Service("OBD stored fault codes", 1, 1),
    0x04: Service("OBD clear fault codes", 1, 1, _CLEAR),
    0x05: Service("OBD oxygen sensor tests", 2, 7),
    0x06: Service("OBD monitor tests", 2, 7),
    0x07: Service("OBD pending fault codes", 1, 1),
    OBD_CONTROL: Service("OBD control", 2, 7, _ACTUATOR, 1),
    0x09: Service("OBD vehicle information", 2, 7),
    0x0A: Service("OBD permanent fault codes", 1, 1),
    # Readers open the extended session, and makers' own. 0x85 is KWP 2000's programming session.
    SESSION: _by_function(
        "DiagnosticSessionControl",
        2,
        2,
        {2: _PROGRAMMING, 4: Harm("high", "safety system session"), 5: _PROGRAMMING},
    ),
    0x11: _by_function("ECUReset", 2, 2, dict.fromkeys((1, 2, 3, 4), Harm("high", "ECU reset"))),
    0x14: Service("ClearDiagnosticInformation", 3, 5, _CLEAR),
    0x19: _by_function("ReadDTCInformation", 2, ANY, None),
    0x22: Service("ReadDataByIdentifier", 3, subject=2),
    0x23: Service("ReadMemoryByAddress", 4),
    0x24: Service("ReadScalingDataByIdentifier", 3, 3, subject=2),
    SECURITY_ACCESS: _by_function("SecurityAccess", 2, ANY, dict.fromkeys(range(2, 0x7F, 2), _KEY)),
    0x28: _by_function(
        "CommunicationControl",
        3,
        5,
        {
            1: Harm("high", "stop of its messages"),
            2: Harm("high", "stop of its reception"),
            3: Harm("high", "stop of its messages and reception"),
            4: Harm("high", "stop of a sub-bus's messages"),
        },
    ),
    0x29: _by_function("Authentication", 2, ANY, None),
    0x2A: Service("ReadDataByPeriodicIdentifier", 2),
    0x2C: _by_function("DynamicallyDefineDataIdentifier", 2, ANY, None),
    0x2E: Service("WriteDataByIdentifier", 4, ANY, _WRITE, 2),
    IO_CONTROL: Service("InputOutputControlByIdentifier", 4, ANY, _ACTUATOR, 2),
    0x31: Service(
        "RoutineControl", 4, ANY, {1: _ROUTINE, 2: Harm("medium", "stop of a routine")}, 3, True
    ),
    0x34: Service("RequestDownload", 5, ANY, _DOWNLOAD),
    0x35: Service("RequestUpload", 5, ANY, Harm("medium", "upload of memory")),
    TRANSFER: Service("TransferData", 2, ANY, Harm("medium", "transfer of a block"), 1),
    0x37: Service("RequestTransferExit", 1),
    0x38: Service("RequestFileTransfer", 5, ANY, _DOWNLOAD),
    0x3D: Service("WriteMemoryByAddress", 5, ANY, _MEMORY),
    0x3E: Service("TesterPresent", 1, 2),
    0x83: _by_function("AccessTimingParameter", 2, ANY, None),
    0x84: Service("SecuredDataTransmission", 2),
    0x85: _by_function("ControlDTCSetting", 2, 5, {2: Harm("low", "stop of fault recording")}),
    0x86: _by_function("ResponseOnEvent", 2, ANY, None),
    0x87: _by_function("LinkControl", 2, 5, {3: Harm("high", "change of bit rate")}),
    # KWP 2000 (ISO 14230-3), which older vehicles speak over the same transport.
    0x12: Service("ReadFreezeFrameData", 2),
    0x13: Service("ReadDiagnosticTroubleCodes", 1),
    0x17: Service("ReadStatusOfDiagnosticTroubleCodes", 2),
    0x18: Service("ReadDiagnosticTroubleCodesByStatus", 2),
    0x1A: Service("ReadECUIdentification", 2, 2, subject=1),
    0x21: Service("ReadDataByLocalIdentifier", 2, subject=1),
    0x30: Service("InputOutputControlByLocalIdentifier", 3, ANY, _ACTUATOR, 1),
    0x3B: Service("WriteDataByLocalIdentifier", 3, ANY, _WRITE, 1),
    XCP_CONNECT: Service("CONNECT", 2),
    XCP_UNLOCK: Service("UNLOCK", 3, ANY, _KEY),
    XCP | 0xF9: Service("SET_REQUEST", 4, ANY, _WRITE),
    XCP | 0xF0: Service("DOWNLOAD", 3, ANY, _MEMORY),
    XCP | 0xEE: Service("DOWNLOAD_MAX", 2, ANY, _MEMORY),
    XCP | 0xED: Service("SHORT_DOWNLOAD", 8, ANY, _MEMORY),
    XCP | 0xEC: Service("MODIFY_BITS", 6, ANY, _MEMORY),
    XCP | 0xEB: Service("SET_CAL_PAGE", 4, ANY, Harm("medium", "switch of calibration")),
    XCP | 0xD2: Service("PROGRAM_START", 1, ANY, _PROGRAMMING),
    XCP | 0xD1: Service("PROGRAM_CLEAR", 8, ANY, Harm("high", "erasure of memory")),
    XCP | 0xD0: Service("PROGRAM", 2, ANY, _DOWNLOAD),
    XCP | 0xC9: Service("PROGRAM_MAX", 2, ANY, _DOWNLOAD),
    XCP | 0xCF: Service("PROGRAM_RESET", 1, ANY, Harm("high", "ECU reset")),
}
_MAKERS_FORMS = {  # and the sub-functions that are harmless
    0x11: (Harm("high", "ECU reset"), (b"\x05",)),
    0x28: (Harm("high", "stop of its messages"), (b"\x00", b"\x05")),
    0x31: (_ROUTINE, (b"\x03",)),
}
_RETURN_CONTROL = b"\0"
_OBD_QUERY = 0x20  # OBD control of a multiple of this only asks which controls exist


def subject(service: int, head: bytes) -> bytes:
    """What a request acts on, from its first bytes or from those of the answer that agrees."""
    known = SERVICES.get(service)
    part = head[1 : 1 + known.subject] if known else b""
    if known and known.has_function and part:
        return bytes([part[0] & ~NO_ANSWER_WANTED]) + part[1:]
    return part


def harm_of(service: int, head: bytes) -> Harm | None:
    """None for a request that only reads, or restores the ordinary state."""
    known, first = SERVICES.get(service), subject(service, head)[:1]
    if known is None or (service == OBD_CONTROL and first and first[0] % _OBD_QUERY == 0):
        return None
    if service == IO_CONTROL and head[3:4] == _RETURN_CONTROL:
        return None
    if isinstance(known.harm, dict):
        return known.harm.get(first[0]) if first else None
    return known.harm


def makers_harm(service: int, head: bytes) -> Harm | None:
    """Of a form that UDS does not define, which only an ECU's agreement shows to be a request."""
    harm, harmless = _MAKERS_FORMS.get(service, (None, ()))
    return None if subject(service, head)[:1] in harmless else harm


def answered_service(head: bytes) -> tuple[int, int] | None:
    """The service and the code, if the message is an answer."""
    if head[0] == NEGATIVE:
        return (head[1], head[2] or NEGATIVE) if len(head) == 3 else None
    return (head[0] - POSITIVE, AGREED) if head[0] & POSITIVE else None


def service_name(service: int) -> str:
    """As in `service 0x11 ECUReset`."""
    kind = "XCP command" if service & XCP else "service"
    known = SERVICES.get(service)
    return f"{kind} 0x{service & 0xFF:02X}" + (f" {known.name}" if known else "")
