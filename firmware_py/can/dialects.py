"""The services of each diagnostic dialect: their names, their lengths, and the harm that they do.

The same bytes can be a request in several. `services.py` tells which.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

XCP = 0x100  # added to an XCP command, so that it is no other dialect's service
ANY = 1 << 32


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
    has_function: bool = False  # the first of those is a sub-function, whose top bit mutes the ECU
    # The sub-functions that do no harm, in words. If it has any, the dialect has no others.
    harmless: Mapping[int, str] = {}
    # A place in the request, the values there that make it harmless, and its most bytes then.
    unless: tuple[int, range | tuple[int, ...], int] = (0, (), 0)
    unanswered: tuple[int, ...] = ()  # sub-functions to which an ECU agrees in silence
    bare_answer: bool = False  # it agrees with the one byte, where UDS repeats the sub-function
    distinct: bool = False  # an ordinary message is unlikely to begin so, whatever its length

    def fits(self, size: int) -> bool:
        return self.least <= size <= self.most


def _by_function(name: str, least: int, most: int, harm: Harm | dict[int, Harm] | None) -> Service:
    return Service(name, least, most, harm, 1, True)


PROGRAMMING = Harm("high", "programming session")
RESET = Harm("high", "ECU reset")
SILENCE = Harm("high", "stop of its messages")
ROUTINE = Harm("high", "start of a routine")
_DOWNLOAD = Harm("high", "download")
_MEMORY = Harm("high", "memory write")
_ACTUATOR = Harm("high", "actuator control")
_KEY = Harm("medium", "unlocking with a key")
_WRITE = Harm("medium", "data write")
_UPLOAD = Harm("medium", "upload of memory")
_BLOCK = Harm("medium", "transfer of a block")
_ROUTINE_STOP = Harm("medium", "stop of a routine")
_CLEAR = Harm("low", "clearing of fault codes")
_NO_RECORDING = Harm("low", "stop of fault recording")
_SECURITY = _by_function("SecurityAccess", 2, ANY, dict.fromkeys(range(2, 0x7F, 2), _KEY))

OBD = {
    0x01: Service("OBD current data", 2, 7, subject=1),
    0x02: Service("OBD freeze frame", 2, 7),
    0x03: Service("OBD stored fault codes", 1, 1),
    0x04: Service("OBD clear fault codes", 1, 1, _CLEAR),
    0x05: Service("OBD oxygen sensor tests", 2, 7),
    0x06: Service("OBD monitor tests", 2, 7),
    0x07: Service("OBD pending fault codes", 1, 1),
    # A multiple of 0x20 only asks which controls exist.
    0x08: Service("OBD control", 2, 7, _ACTUATOR, 1, unless=(1, range(0, 256, 0x20), ANY)),
    0x09: Service("OBD vehicle information", 2, 7),
    0x0A: Service("OBD permanent fault codes", 1, 1),
}

UDS = {  # ISO 14229-1
    # Readers open the extended session, and makers' own.
    0x10: _by_function(
        "DiagnosticSessionControl", 2, 2, {2: PROGRAMMING, 4: Harm("high", "safety system session")}
    ),
    0x11: _by_function("ECUReset", 2, 2, dict.fromkeys((1, 2, 3, 4), RESET)),
    0x14: Service("ClearDiagnosticInformation", 4, 5, _CLEAR),
    0x19: _by_function("ReadDTCInformation", 2, ANY, None),
    0x22: Service("ReadDataByIdentifier", 3, subject=2),
    0x23: Service("ReadMemoryByAddress", 4),
    0x24: Service("ReadScalingDataByIdentifier", 3, 3, subject=2),
    0x27: _SECURITY,
    0x28: _by_function(
        "CommunicationControl",
        3,
        5,
        {
            1: SILENCE,
            2: Harm("high", "stop of its reception"),
            3: Harm("high", "stop of its messages and reception"),
            4: Harm("high", "stop of a sub-bus's messages"),
        },
    ),
    0x29: _by_function("Authentication", 2, ANY, None),
    0x2A: Service("ReadDataByPeriodicIdentifier", 2),
    0x2C: _by_function("DynamicallyDefineDataIdentifier", 2, ANY, None),
    0x2E: Service("WriteDataByIdentifier", 4, ANY, _WRITE, 2),
    # 0 gives the control back.
    0x2F: Service("InputOutputControlByIdentifier", 4, ANY, _ACTUATOR, 2, unless=(3, (0,), ANY)),
    0x31: Service("RoutineControl", 4, ANY, {1: ROUTINE, 2: _ROUTINE_STOP}, 3, True),
    0x34: Service("RequestDownload", 5, ANY, _DOWNLOAD),
    0x35: Service("RequestUpload", 5, ANY, _UPLOAD),
    0x36: Service("TransferData", 2, ANY, _BLOCK, 1),
    0x37: Service("RequestTransferExit", 1),
    # 4 reads a file, and 5 a folder. The others add, delete or replace a file.
    0x38: Service("RequestFileTransfer", 5, ANY, _DOWNLOAD, unless=(1, (4, 5), ANY)),
    0x3D: Service("WriteMemoryByAddress", 5, ANY, _MEMORY),
    0x3E: Service("TesterPresent", 1, 2),
    0x83: _by_function("AccessTimingParameter", 2, ANY, None),
    0x84: Service("SecuredDataTransmission", 2),
    0x85: _by_function("ControlDTCSetting", 2, 5, {2: _NO_RECORDING}),
    0x86: _by_function("ResponseOnEvent", 2, ANY, None),
    0x87: _by_function("LinkControl", 2, 5, {3: Harm("high", "change of bit rate")}),
}

KWP = {  # ISO 14230-3
    0x10: Service(  # its sessions are 0x81, 0x85 and so on
        "StartDiagnosticSession", 2, 2, {5: PROGRAMMING}, 1, True, {1: "the default session"}
    ),
    0x11: Service("ECUReset", 2, 2, {1: RESET, 0x82: RESET}, 1, harmless={0: "reserved"}),
    0x12: Service("ReadFreezeFrameData", 2),
    0x13: Service("ReadDiagnosticTroubleCodes", 1),
    0x14: Service("ClearDiagnosticInformation", 3, 3, _CLEAR),
    0x17: Service("ReadStatusOfDiagnosticTroubleCodes", 2),
    0x18: Service("ReadDiagnosticTroubleCodesByStatus", 2),
    0x1A: Service("ReadECUIdentification", 2, 2, subject=1),
    0x21: Service("ReadDataByLocalIdentifier", 2, subject=1),
    0x27: _SECURITY,
    0x28: Service(
        "DisableNormalMessageTransmission", 2, 2, {1: SILENCE, 2: SILENCE}, 1, unanswered=(2,)
    ),
    0x29: Service("EnableNormalMessageTransmission", 2, 2, subject=1),
    0x2E: UDS[0x2E],
    # 0 gives the control back, and 1 reports a state. With more bytes, some makers actuate by both.
    0x30: Service(
        "InputOutputControlByLocalIdentifier", 3, ANY, _ACTUATOR, 1, unless=(2, (0, 1), 3)
    ),
    # A longer one is UDS's, or only an ECU's agreement shows it to be a request.
    0x31: Service("StartRoutineByLocalIdentifier", 2, 3, ROUTINE, 1),
    0x32: Service("StopRoutineByLocalIdentifier", 2, ANY, _ROUTINE_STOP, 1),
    0x33: Service("RequestRoutineResultsByLocalIdentifier", 2, subject=1),
    **{number: UDS[number] for number in (0x34, 0x35, 0x36, 0x3D)},
    0x3B: Service("WriteDataByLocalIdentifier", 3, ANY, _WRITE, 1),
}

GMLAN = {  # GMW3110
    0x10: Service(
        *("InitiateDiagnosticOperation", 2, 2, {2: _NO_RECORDING}, 1),
        harmless={3: "fault recording during device control", 4: "a wake-up of the links"},
        bare_answer=True,
    ),
    0x12: Service("ReadFailureRecordData", 2),
    0x1A: Service("ReadDataByIdentifier", 2, 2, subject=1),
    0x20: Service("ReturnToNormalOperation", 1, 1),
    0x27: _SECURITY,
    0x28: Service("DisableNormalCommunication", 1, 1, SILENCE),
    0x2C: Service("DynamicallyDefineMessage", 4),
    0x2D: Service("DefinePIDByAddress", 6, 8, subject=2),
    0x34: Service("RequestDownload", 4, 6, _DOWNLOAD, bare_answer=True),
    0x36: Service(
        *("TransferData", 4, ANY, {0: _BLOCK, 0x80: Harm("high", "execution of downloaded code")}),
        bare_answer=True,
    ),
    0x3B: Service("WriteDataByIdentifier", 3, ANY, _WRITE, 1),
    0xA2: Service("ReportProgrammingState", 1, 1),
    0xA5: Service(
        *("ProgrammingMode", 2, 2, dict.fromkeys((1, 2, 3), Harm("high", "programming mode")), 1),
        unanswered=(3,),
    ),
    0xA9: Service("ReadDiagnosticInformation", 2, 7),
    0xAA: Service("ReadDataByPacketIdentifier", 2),
    # Packet 0 ends all control.
    0xAE: Service("DeviceControl", 2, ANY, _ACTUATOR, 1, unless=(1, (0,), ANY), distinct=True),
}

FORD = {  # its other services are KWP 2000's
    0xB1: Service("DiagnosticCommand", 3, ANY, Harm("high", "start of a command"), 2, distinct=True)
}

XCP_COMMANDS = {
    XCP | 0xFF: Service("CONNECT", 2),
    XCP | 0xF7: Service("UNLOCK", 3, ANY, _KEY),
    XCP | 0xF9: Service("SET_REQUEST", 4, ANY, _WRITE),
    XCP | 0xF0: Service("DOWNLOAD", 3, ANY, _MEMORY),
    XCP | 0xEE: Service("DOWNLOAD_MAX", 2, ANY, _MEMORY),
    XCP | 0xED: Service("SHORT_DOWNLOAD", 8, ANY, _MEMORY),
    XCP | 0xEC: Service("MODIFY_BITS", 6, ANY, _MEMORY),
    XCP | 0xEB: Service("SET_CAL_PAGE", 4, ANY, Harm("medium", "switch of calibration")),
    XCP | 0xD2: Service("PROGRAM_START", 1, ANY, PROGRAMMING),
    XCP | 0xD1: Service("PROGRAM_CLEAR", 8, ANY, Harm("high", "erasure of memory")),
    XCP | 0xD0: Service("PROGRAM", 2, ANY, _DOWNLOAD),
    XCP | 0xC9: Service("PROGRAM_MAX", 2, ANY, _DOWNLOAD),
    XCP | 0xCF: Service("PROGRAM_RESET", 1, ANY, RESET),
}

# Where several do the same harm, the first gives the service its name.
DIALECTS = {
    "OBD-II": OBD,
    "UDS": UDS,
    "KWP 2000": KWP,
    "GMLAN": GMLAN,
    "Ford's KWP": FORD,
    "XCP": XCP_COMMANDS,
}
