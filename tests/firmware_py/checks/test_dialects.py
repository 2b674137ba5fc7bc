"""GMLAN, KWP 2000 and Ford's commands. scapy, a decoder apart from ours, checks the tables."""

import pytest
from scapy.contrib.automotive import kwp, uds
from scapy.contrib.automotive.gm import gmlan

from firmware_py.can import dialects, services
from tests.support import incidents, of_kind, scan
from tests.testers import merged, typed
from training.simulator import drive

DRIVE = drive(7, 30)[:9_000]
GM, KWP, UDS = gmlan.GMLAN, kwp.KWP, uds.UDS
DECODERS = {"GMLAN": GM, "KWP 2000": KWP, "UDS": UDS}


def frame(can_id, message):
    content = bytes.fromhex(message)
    return f"{can_id}#{(bytes([len(content)]) + content).ljust(8, bytes(1)).hex()}"


def talk(profile, request, answer=None, ids=("7E0", "7E8"), gap_s=0.01):
    frames = [frame(ids[0], request), *([frame(ids[1], answer)] if answer else [])]
    return scan(profile, merged(DRIVE, typed(*frames), 4, gap_s))


@pytest.mark.parametrize("dialect", DECODERS)
def test_each_service_has_the_number_and_the_name_that_scapy_gives_it(dialect):
    theirs, ours = DECODERS[dialect].services, dialects.DIALECTS[dialect]
    differing = {n for n, own in ours.items() if own.name != theirs.get(n)}
    # scapy has another spelling of one, and lacks two of ISO 14230-3's reads.
    assert differing == {"UDS": {0x2A}, "KWP 2000": {0x12, 0x13}, "GMLAN": set()}[dialect]
    assert {n for n in theirs if not n & services.POSITIVE} <= set(services.SERVICES)


def graded(dialect, packet):
    request = bytes(packet)
    (own,) = (r for r in services.readings(request[0], request, len(request)) if r[0] == dialect)
    return own.harm and own.harm.severity


# Each sub-function is given by scapy's word for it, so the number is scapy's too.
MEANINGS = {
    "GMLAN": [
        (GM() / gmlan.GMLAN_IDO(subfunction="disableAllDTCs"), "low"),
        (GM() / gmlan.GMLAN_IDO(subfunction="enableDTCsDuringDevCntrl"), None),
        (GM() / gmlan.GMLAN_IDO(subfunction="wakeUpLinks"), None),
        (GM() / gmlan.GMLAN_PM(subfunction="requestProgrammingMode"), "high"),
        (GM() / gmlan.GMLAN_PM(subfunction="enableProgrammingMode"), "high"),
        (GM() / gmlan.GMLAN_DC(CPIDNumber=7, CPIDControlBytes=b"\1" * 5), "high"),
        (GM() / gmlan.GMLAN_WDBI(dataIdentifier=0x90, dataRecord=b"x"), "medium"),
        (GM() / gmlan.GMLAN_RDBI(dataIdentifier=0x90), None),
        (GM(service="DisableNormalCommunication"), "high"),
        (GM(service="ReturnToNormalOperation"), None),
        (GM(service="ReportProgrammingState"), None),
    ],
    "KWP 2000": [
        (KWP() / kwp.KWP_SDS(diagnosticSession="programmingSession"), "high"),
        (KWP() / kwp.KWP_SDS(diagnosticSession="defaultSession"), None),
        (KWP() / kwp.KWP_ER(resetMode="nonvolatileMemoryReset"), "high"),
        (KWP() / kwp.KWP_DNMT(responseRequired="responseRequired"), "high"),
        (KWP() / kwp.KWP_DNMT(responseRequired="noResponse"), "high"),
        (KWP() / kwp.KWP_ENMT(responseRequired="noResponse"), None),
        *(
            (KWP() / kwp.KWP_IOCBLI(inputOutputControlParameter=word), severity)
            for word, severity in {
                "Return Control to ECU": None,
                "Report Current State": None,
                "Reset to Default": "high",
                "Freeze Current State": "high",
                "Short Term Adjustment": "high",
                "Long Term Adjustment": "high",
            }.items()
        ),
    ],
    "UDS": [
        (UDS() / uds.UDS_DSC(diagnosticSessionType="safetySystemDiagnosticSession"), "high"),
        (UDS() / uds.UDS_DSC(diagnosticSessionType="extendedDiagnosticSession"), None),
        *(
            (UDS() / uds.UDS_RFT(modeOfOperation=word, filePathAndName=b"/a"), severity)
            for word, severity in {
                "Add File": "high",
                "Delete File": "high",
                "Replace File": "high",
                "Read File": None,
                "Read Directory": None,
            }.items()
        ),
    ],
}


@pytest.mark.parametrize("dialect", MEANINGS)
def test_what_scapy_builds_by_name_is_graded_as_that_name_says(dialect):
    packets, severities = zip(*MEANINGS[dialect], strict=True)
    assert tuple(graded(dialect, packet) for packet in packets) == severities


HARMFUL = {
    "AE 07 01 01 00 00 00": ("EE 07", "GMLAN", "actuator control"),
    "A5 01": ("E5", "GMLAN", "programming mode"),
    "28": ("68", "GMLAN", "stop of its messages"),
    "B1 00 2B FF FF": ("F1 00 2B", "Ford's KWP", "start of a command"),
    "28 02": (None, "KWP 2000", "stop of its messages"),
    "30 11 07 01": ("70 11 07", "KWP 2000", "actuator control"),
    "10 04": ("50 04 00 32 01 F4", "UDS", "safety system session"),
}


@pytest.mark.parametrize("ids", [("7E0", "7E8"), ("760", "768")])
@pytest.mark.parametrize("request_", HARMFUL)
def test_a_dialects_harmful_request_is_one_alert_that_names_the_dialect(profile, request_, ids):
    answer, dialect, words = HARMFUL[request_]
    (alert,) = of_kind(talk(profile, request_, answer, ids), "alert")
    assert (alert["dialect"], alert["severity"]) == (dialect, "high")
    assert alert["evidence"].startswith(words) and f"read as {dialect}" in alert["evidence"]


def test_on_gmlans_own_ids_an_agreed_request_is_an_alert(profile):
    (alert,) = of_kind(talk(profile, "AE 07 01 01", "EE 07", ("241", "641")), "alert")
    assert (alert["can_id"], alert["dialect"]) == ("0x241", "GMLAN")


@pytest.mark.parametrize("gap_s", [0.01, 0.1])
@pytest.mark.parametrize(
    ("request_", "answer"),
    [
        ("30 11 01", "70 11 01 20"),
        ("30 11 00", "70 11 00"),
        ("10 04", "50"),
        ("AE 00", "EE 00"),
        ("38 05 00 02 2F 61", "78 05 02 0F FF 00"),
    ],
)
def test_a_dialects_harmless_request_is_no_incident(profile, request_, answer, gap_s):
    assert incidents(talk(profile, request_, answer, gap_s=gap_s)) == []


def test_where_nothing_tells_two_dialects_apart_the_graver_is_taken_and_both_are_named(profile):
    (alert,) = of_kind(talk(profile, "10 04"), "alert")
    assert (alert["dialect"], alert["severity"]) == ("UDS or GMLAN", "high")
    assert "though in GMLAN it is a wake-up of the links" in alert["evidence"]


def test_a_gm_code_reader_is_no_incident_nor_are_its_packets_a_foreign_device(profile):
    session = [
        *(frame("7E0", "A9 81 12"), "5E8#8101710013000000", "5E8#81000000FF000000"),
        *(frame("7E0", "2D F0 01 12 34 56 02"), frame("7E8", "6D F0 01")),
        *(frame("7E0", "2C FE 00 0C"), frame("7E8", "6C FE")),
        frame("7E0", "AA 04 FE"),
        *(f"5E8#FE0B{n:02X}0000000000" for n in range(150)),
        *(frame("7E0", "20"), frame("7E8", "60")),
    ]
    assert incidents(scan(profile, merged(DRIVE, typed(*session), 3, 0.025))) == []
    unasked = scan(profile, merged(DRIVE, typed(*session[8:-2]), 3, 0.025))
    assert incidents(unasked) == [("0x5E8", "rogue")]


def session(profile, *messages, gap_s=0.004):
    frames = (frame(*message.split(" ", 1)) if " " in message else message for message in messages)
    return scan(profile, merged(DRIVE, typed(*frames), 3, gap_s))


@pytest.mark.parametrize(
    "messages",
    [
        ("7DF#1009AA0102030405", "7DF A9 81 12", "550 10 02", "558 50 02 00 32 01 F4"),
        ("7E0 10 04", "7E8 50", "7E0 10", "7E8 50 04 00 32 01 F4"),
        ("7E0 10 02", "7E8 50", "7E0 10", "7E8 50 02 00 32 01 F4"),
        ("241 A5 01", "241 A5 00", "641 E5"),
    ],
    ids=["behind a read", "a forged answer", "one that would make it mild", "a decoy"],
)
def test_no_dialect_is_a_way_to_hide_a_request(profile, messages):
    events = session(profile, *messages)
    assert "high" in [e["severity"] for e in events if e["event"] in ("alert", "escalate")]


@pytest.mark.parametrize("to_all", ["101#FE02100400000000", "7DF 10 04"])
@pytest.mark.parametrize("order", [1, -1])
def test_a_wake_up_that_one_ecu_refuses_is_no_incident(profile, to_all, order):
    assert incidents(session(profile, to_all, *["7E8 50", "7E9 7F 10 12"][::order])) == []


def test_gm_readers_that_poll_or_were_there_first_are_no_incident(profile):
    polling = ["241 AA 01 FE", "541#FE0B000000000000"] * 100
    every = [m for n in range(0x41, 0x55) for m in (f"2{n:X} A9 81 12", f"5{n:X}#81000000FF000000")]
    streams = [
        ["7E0 3E", *(f"5E8#{first:02X}{n:02X}0{n % 7}0000000000" for n in range(70))] * 2
        for first in (0xFE, 3)
    ]
    for messages in (polling, every, *streams):
        assert incidents(session(profile, *messages, gap_s=0.02)) == []
