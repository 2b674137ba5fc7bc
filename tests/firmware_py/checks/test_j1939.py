"""J1939's network management. can-j1939 makes the traffic, but for what no sound stack sends."""

from dataclasses import replace

import j1939
import numpy as np
import pytest

from firmware_py.frames import EXTENDED
from tests.support import alerts, eventually, of_kind, raised, scan
from tests.testers import j1939_network, merged, name, typed
from tests.traffic import added, during
from training.learning.learn import Source, learn_from
from training.learning.options import Options
from training.simulator import drive

ENGINE, GEARBOX, CAB, TOOL = 0x00, 0x03, 0x80, 0xF9
EEC1, ETC1, CAB_MESSAGE = (EXTENDED | i for i in (0x0CF00400, 0x0CF00203, 0x18FF1080))
LIMIT = "0C000003#F3FFFF96FFFFFFFF"  # the gearbox limits the torque
CHECKS = ("silence", "flood", "unknown_ids", "rogue", "diagnostics", "j1939")


def claim(address, own_name):
    return f"18EEFF{address:02X}#{bytes(own_name.bytes).hex()}"


CLAIMS = [claim(ENGINE, name(0x5555)), claim(GEARBOX, name(0xAAA0)), claim(CAB, name(0xF0F, True))]


def truck(seed, claims=CLAIMS):
    frames = drive(seed, 30)[:18_000]
    for can_id in (EEC1, ETC1, CAB_MESSAGE):
        frames = added(frames, np.arange(0.6, frames.t_us[-1] / 1e6, 0.02), can_id)
    return merged(merged(frames, typed(*claims), 0.5), typed(LIMIT) * 50, 6, 0.01)


def learned(frames):
    return learn_from([Source.of("truck", frames)], Options(checks=CHECKS)).profile


@pytest.fixture(scope="module")
def known():
    return learned(truck(1))


@pytest.fixture(scope="module")
def nameless():
    """Training began after the claims."""
    return learned(truck(1, []))


DRIVE = truck(2)


def heard(profile, messages, gap_s=0.004, frames=DRIVE):
    return of_kind(scan(profile, merged(frames, messages, 10, gap_s)), "alert")


def test_an_ordinary_start_up_is_quiet_whether_or_not_training_showed_one(known, nameless):
    asked = typed("18EAFFF9#00EE00", *CLAIMS, claim(0xFE, name(77)), claim(TOOL, name(9)))
    assert heard(known, asked) == heard(nameless, asked) == []
    rivals = truck(2, [claim(CAB, name(0x7000, True)), *CLAIMS, claim(0x81, name(0x7000, True))])
    assert alerts(scan(nameless, rivals)) == []


def test_a_stolen_address_is_an_alert_with_its_pgn_and_source(known, nameless):
    with j1939_network() as (start, sent):
        start(name(0x5555), ENGINE)
        start(name(0x0002), ENGINE)
        eventually(lambda: any(m.arbitration_id & 0xFF == 0xFE for m in sent))
    for profile in (known, nameless):
        (alert,) = heard(profile, sent[1:])
        assert (alert["can_id"], alert["pgn"], alert["source_address"]) == ("0x18EEFF00", 0xEE00, 0)
        assert alert["evidence"].startswith("address 0x00 claimed under a new NAME")


def test_a_new_name_at_start_up_and_a_void_one_need_no_reaction(known, nameless):
    other_maker = claim(ENGINE, name(2, maker=7))
    assert alerts(scan(known, truck(2, [other_maker]))) == [("0x18EEFF00", "j1939")]
    assert len(heard(nameless, typed("18EEFF00#" + "00" * 8), frames=truck(2, []))) == 1


SISTER = [claim(ENGINE, name(2)), *CLAIMS[1:]]


def lowered(own_claim):
    """With the same serial number, and a NAME that wins."""
    return own_claim[:-2] + "00"


def test_a_sister_vehicles_serial_number_is_a_notice_and_then_owns_the_address(known):
    frames = truck(2, SISTER)
    events = scan(known, merged(frames, typed("18EAFFF9#00EE00", *SISTER), 10))
    (notice,) = (e for e in events if e.get("reason") == "new_serial")
    assert (raised(events), notice["can_id"]) == ([], "0x18EEFF00")
    (alert,) = heard(known, typed(claim(ENGINE, name(0x70001))), frames=frames)
    assert bytes(name(2).bytes)[::-1].hex().upper() in alert["evidence"]


@pytest.mark.parametrize(
    "claims",
    [
        [SISTER[0], CLAIMS[0]],
        [CLAIMS[0], SISTER[0]],
        [SISTER[0], claim(0xFE, name(0x5555))],
        [SISTER[0], claim(0xFE, name(0x7777))],
        [SISTER[0], claim(ENGINE, name(0x7777))],
        [claim(ENGINE, name(2, function=9))],
        [lowered(CLAIMS[0]), claim(0xFE, name(0x5555))],
    ],
)
def test_another_serial_number_with_a_rival_or_another_function_is_an_alert(known, claims):
    assert alerts(scan(known, truck(2, claims))) == [("0x18EEFF00", "j1939")]


def test_a_sisters_ecu_may_change_its_name_but_not_lose_its_address(known):
    frames, asking = truck(2, SISTER), "18EAFFF9#00EE00"
    assert heard(known, typed(lowered(SISTER[0])), frames=frames) == []
    assert heard(known, typed(asking, *SISTER, claim(0xFE, name(0x7777))), frames=frames) == []
    (alert,) = heard(known, typed(asking, lowered(SISTER[0]), claim(0xFE, name(2))), frames=frames)
    assert alert["data"].endswith("00")


def test_another_serial_number_for_an_ecu_that_is_sending_is_an_alert_even_when_parked(known):
    silent = truck(2, [])
    for frames in (silent, silent[silent.can_id >= EXTENDED]):
        assert len(heard(known, typed(SISTER[0]), frames=frames)) == 1


def test_a_name_that_may_be_damaged_needs_the_owners_reaction(known):
    near = claim(ENGINE, name(0x5554))
    assert heard(known, typed(near)) == []
    assert len(heard(known, typed(near, claim(0xFE, name(0x5555))))) == 1


def test_only_the_claimed_addresss_silence_refers_to_the_claim(known):
    for can_id, refers in ((EEC1, True), (ETC1, False)):
        frames = DRIVE[~during(DRIVE, 10, 30, can_id)]
        events = scan(known, merged(frames, typed(claim(ENGINE, name(2))), 10))
        (silence,) = (e for e in events if e.get("reason") == "silence" and "evidence" in e)
        assert ("after" in silence, silence["incident"] == 1) == (refers, refers)
        assert silence["event"] == ("escalate" if refers else "anomaly")


def test_an_engine_that_a_claim_has_stopped_is_no_change_of_state_even_if_training_had_one(known):
    groups = known.tables["groups"].copy()
    groups["group"][groups["can_id"] == EEC1] = 1
    grouped = replace(known, tables={**known.tables, "groups": groups})
    frames = DRIVE[~during(DRIVE, 10.01, 20, EEC1)]

    def story(frames):
        events = [event for event in scan(grouped, frames)[:-1] if 10 <= event["t"] < 20]
        return [(e["event"], e["reason"]) for e in events if e["reason"] != "missing_id"]

    assert story(frames) == [("notice", "vehicle_state")]
    attacked = merged(frames, typed(claim(ENGINE, name(2))), 10)
    assert story(attacked) == [("alert", "j1939"), ("escalate", "silence")]


@pytest.mark.parametrize(
    ("frame", "count"),
    [
        (LIMIT, 0),
        ("18000003" + LIMIT[8:], 0),
        ("0C00000B#F0FFFFFFFFFFFFFF", 0),
        ("0C000003#F1803EFFFFFFFFFF", 1),
        ("0C00000B" + LIMIT[8:], 1),
        ("0C000F03" + LIMIT[8:], 1),
    ],
)
def test_tsc1_from_another_source_to_another_ecu_or_in_another_mode(known, frame, count):
    assert [a["reason"] for a in heard(known, typed(frame) * 50, 0.01)] == ["j1939"] * count
    assert heard(known, typed(frame)) == []


def test_tsc1_is_not_hidden_by_changing_its_priority(known):
    frames = typed(*(f"{4 * n:02X}000027#F1803EFFFFFFFFFF" for n in range(3)))
    assert len(heard(known, frames, 0.5)) == 1


def test_29_bit_ids_that_are_not_j1939_are_left_alone():
    def vehicle(seed):
        frames = drive(seed, 20)
        return added(frames[frames.can_id < EXTENDED], np.arange(1, 18, 0.1), EXTENDED | 0x0800A001)

    profile = learned(vehicle(1))
    assert len(profile.tables["j1939"]) == 0
    assert heard(profile, typed("0800A001#01020304") * 5, frames=vehicle(2)) == []


def test_a_flood_of_requests_is_one_incident_and_a_tools_polling_none(known):
    (alert,) = heard(known, typed("1CEA00F9#EBFE00") * 3000, 0.0004)
    assert (alert["can_id"], alert["t"] < 10.05) == ("0x1CEA00F9", True)
    varied = typed(*(f"1CEA00{n % 200:02X}#{n % 99:02X}FD00" for n in range(3000)))
    assert [alert["can_id"] for alert in heard(known, varied, 0.001)] == [None]
    assert heard(known, typed(*(f"18EA00F9#{n % 99:02X}FD00" for n in range(400))), 0.012) == []


@pytest.fixture(scope="module")
def from_a_tool():
    """What can-j1939 sends for each action."""
    made = {}
    with j1939_network() as (start, sent):
        engine, tool = start(name(0x5555), ENGINE), start(name(9), TOOL)
        got = []
        engine.subscribe(lambda *message: got.append(message))
        actions = {
            "transfer": (lambda: tool.send_pgn(0, 0xEF, ENGINE, 6, list(range(30))), 12),
            "broadcast": (lambda: engine.send_pgn(0, 0xFE, 0xCA, 6, list(range(20))), 4),
            "commanded": (lambda: tool.send_pgn(0, 0xFE, 0xD8, 6, [*name(0x5555).bytes, 0x42]), 3),
            "DM11": (lambda: j1939.Dm11(tool).request_clear_all(ENGINE), 1),
            "DM3": (lambda: tool.send_request(0, j1939.ParameterGroupNumber.PGN.DM03, 0xFF), 1),
            "DM22": (lambda: j1939.Dm22(tool).request_clear_act_dtc(ENGINE, 100, 1), 1),
        }
        for key, (action, count) in actions.items():
            sent.clear()
            action()
            eventually(lambda count=count: len(sent) >= count)
            made[key] = list(sent)
    return made


def test_sound_transport_is_quiet_even_with_any_one_frame_lost(known, from_a_tool):
    whole = from_a_tool["transfer"] + from_a_tool["broadcast"]
    lossy = [m for lost in range(len(whole)) for n, m in enumerate(whole) if n != lost]
    assert heard(known, whole * 3 + lossy, 0.02) == []


@pytest.mark.parametrize(
    ("key", "words"),
    [
        ("commanded", "commanded to take another address"),
        ("DM11", "clearing of active fault codes requested of address 0x00 by address 0xF9 (DM11)"),
        ("DM3", "requested of every ECU"),
        ("DM22", "(DM22)"),
    ],
)
def test_a_tools_commands_are_alerts(known, from_a_tool, key, words):
    (alert,) = heard(known, from_a_tool[key])
    assert words in alert["evidence"]


RTS, DONE = "1CECF900#101C0004FFEBFE00", "1CEC00F9#131C0004FFEBFE00"
PACKETS = [f"1CEBF900#{n:02X}00000000000000" for n in range(1, 9)]
BROKEN = {
    "stop of broadcasts": (["18DFFFF9#3FFFFFFFFFFFFFFF"], 0.01),
    "(DM7)": (["18E300F9#076E001FFFFFFFFF"], 0.01),
    "memory write": (["18D900F9#0115001000000000"], 0.01),
    "access to memory": (["18D900F9#0113001000000000"], 0.01),
    "1785 bytes are announced in 2 packets": (["1CECFFF9#20F90602FFCAFE00"], 0.01),
    "packets 6 to 6 are asked for, of 4": ([RTS, "1CEC00F9#110106FFFFEBFE00"], 0.01),
    "packets 1 to 255 are asked for": ([RTS, "1CEC00F9#11FF01FFFFEBFE00", *PACKETS, DONE], 0.01),
    "packets 1 to 9 are asked for, of 4": (
        [RTS, "1CECF900#10F906FFFFECFE00", "1CEC00F9#110901FFFFFFFFFF", *PACKETS],
        0.01,
    ),
    "stop of broadcasts requested of every": (
        [f"18DFFFF9#{start}FFFFFFFF" for start in ("7FFFFFFF", "3FFFFFFF", "FFFFFF0F")],
        0.3,
    ),
    "held open": ([RTS, *["1CEC00F9#1100FFFFFFEBFE00"] * 9], 0.45),
    "is held open": ([RTS, *["1CEC00F9#110401FFFFEBFE00"] * 6], 1.0),
    "a stranger aborts": ([RTS, "1CEC0033#FF01FFFFFFEBFE00"], 0.01),
    "goes on after its abort": ([RTS, "1CECF900#FF01FFFFFFEBFE00", *PACKETS[:4]], 0.01),
    "no session announced": (PACKETS * 99, 0.001),
}


@pytest.mark.parametrize("words", BROKEN)
def test_commands_and_broken_sessions_are_one_alert_each(known, words):
    frames, gap_s = BROKEN[words]
    (alert,) = heard(known, typed(*frames), gap_s)
    assert words in alert["evidence"]


HARMLESS = {
    "a receiver that always asks for 255": [RTS, "1CEC00F9#11FF01FFFFEBFE00", *PACKETS[:4], DONE],
    "DM7 that asks for earlier results": ["18E300F9#FA6E001FFFFFFFFF"],
    "a damaged size": [RTS, "1CECF900#101C0104FFEBFE00"],
    "a device that tries an address and moves on": [
        *(claim(CAB, name(0x7000, True)), CLAIMS[2], claim(0x81, name(0x7000, True)))
    ],
    "a timeout": [RTS, "1CECF900#FF03FFFFFFEBFE00"] * 9,
    "a busy ECU": [RTS, "1CEC0033#101C0004FFEBFE00", "1CEC3300#FF01FFFFFFEBFE00"],
    "broadcasts started again": ["18DFFFF9#7FFFFFFFFFFFFFFF"],
    "a request for DM4, damaged into DM3": ["18EA00F9#CDFE00", "18EA00F9#CCFE00"],
    "a trained message, damaged into DM13": ["18DF1080#0000000000000000"],
}


@pytest.mark.parametrize("what", HARMLESS)
def test_sloppy_stacks_and_damaged_frames_are_quiet(known, what):
    assert heard(known, typed(*HARMLESS[what]), 0.02) == []


def test_an_acknowledgement_bears_out_a_doubtful_request(known):
    talk = typed(*HARMLESS["a request for DM4, damaged into DM3"], "18E8FF00#00FFFFFFF9CCFE00")
    assert [alert["answer"] for alert in heard(known, talk)] == ["agreed"]


def test_the_trucks_own_habits_are_learned():
    habits = typed("18EA00F9#D3FE00", "1CECFF0B#20F90602FFCAFE00", *["18EA0017#E5FE00"] * 40)
    profile = learned(merged(truck(1), habits, 8, 0.02))
    assert heard(profile, habits, 0.02) == []
    assert len(heard(profile, typed("18EA00F9#CCFE00"))) == 1
