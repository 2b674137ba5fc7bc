"""Other files of the kinds that the inputs show, mostly from the tools' own writers."""

import gzip
import struct

import can
import numpy as np
import pytest
from asammdf import MDF

from firmware_py.config import reading
from firmware_py.config.reading import Reading
from firmware_py.errors import LogError
from firmware_py.frames import ERROR, EXTENDED, FD, REMOTE, FrameBatch
from firmware_py.logs import read_chunks
from tests.firmware_py.logs.test_logs import FRAMES, SAMPLES
from tests.support import INPUTS
from tests.traffic import rows

MESSAGES = [
    can.Message(1.000250, 0x1A4, False, data=b"abc", channel="can0"),
    can.Message(1.010250, 0x18FEF180, True, data=bytes(range(8)), channel="can0", is_rx=False),
    can.Message(1.020250, 0x0D2, False, is_remote_frame=True, dlc=8, channel="can0"),
    can.Message(1.030250, 0x21B, False, data=b"", channel="can0"),
    can.Message(
        1.040250, 0x321, False, data=range(32), is_fd=True, bitrate_switch=True, channel="can0"
    ),
]
WRITTEN = FrameBatch.from_messages(MESSAGES)


@pytest.fixture
def chunks(tmp_path):
    def chunks(content, **told):
        (tmp_path / "log").write_bytes(content.encode() if isinstance(content, str) else content)
        with reading.using(Reading(**told)):
            return list(read_chunks(tmp_path / "log"))

    return chunks


@pytest.fixture
def read(chunks):
    return lambda content: FrameBatch.concatenate(chunk.frames for chunk in chunks(content))


def test_python_cans_printed_text(read):
    lines = ["Connected to SocketcanBus", *map(str, MESSAGES)]
    lines += [str(can.Message(1.05, is_error_frame=True, data=bytes(8), channel="can0")), ""]
    frames = read("\n".join(lines))
    assert (rows(frames[:5]), frames.flags[4], frames.can_id[5]) == (rows(WRITTEN), FD | 1, ERROR)
    old = "Timestamp: 1.000250        ID: 01a4    S                DLC:  3    0a 0b 0c\n"
    assert rows(read(old)) == FRAMES[:1]


def test_asammdfs_own_export_with_few_ids(read, tmp_path):
    with can.MF4Writer(tmp_path / "a.mf4") as writer:
        for message in MESSAGES:
            writer(message)
    with MDF(tmp_path / "a.mf4") as file:
        file.export("csv", tmp_path / "a")
    (exported,) = [p for p in tmp_path.glob("*.csv") if "DataBytes" in p.read_text()][:1]
    expected = [row[1:] for row in rows(WRITTEN[WRITTEN.is_data])]
    assert [row[1:] for row in rows(read(exported.read_bytes()))] == expected


def test_a_wrapped_row_that_is_cut_short_is_skipped_with_a_warning(read, caplog):
    assert len(read((INPUTS / "asammdf_wrapped_bytes.csv").read_bytes()[:-90])) == 10
    assert "cut short" in caplog.text


def test_a_canedges_conversions_give_the_bus_and_the_fd_lengths(chunks):
    for name, lengths in (("virtual_channels", {3, 4, 8}), ("length_by_table", {8, 12, 32, 64})):
        (chunk,) = chunks((INPUTS / f"mf4_{name}.mf4.gz").read_bytes())
        assert (chunk.bus, set(chunk.frames.length.tolist())) == ("1", lengths)


@pytest.mark.parametrize(
    ("words", "length"),
    [
        ("CANFD 1 1a4 Rx 1 0 d 13 32", 32),
        ("CANFD 1 1a4 Rx 1 0 d d 32", 32),
        ("CANFD 1 1a4 Rx 1 0 d 32", 32),
        ("CANFD 1 1a4 Rx 1 0 d 32 32", 32),
        ("CANFD 1 1a4 Tx Engine 1 0 9 12", 12),
        ("1 1A4 Rx d 20", 20),  # SavvyCAN's length is in decimal
    ],
)
def test_asc_lines_of_can_fd(read, words, length):
    data = bytes([0x12] * length)
    frames = read(f"base hex timestamps absolute\n1.000250 {words} {data.hex(' ')}\n")
    assert (rows(frames), bool(frames.flags[0] & FD)) == ([(1_000_250, 0x1A4, data)], True)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (SAMPLES["Vector ASC"] + "1.030000 CAN-FD 1 1A4 Rx 2 01 02\n", "1 lines of other buses"),
        (SAMPLES["Vector ASC"] + "1.030000 1 1A4 TxRq d 2 01 02\n", "1 requests to send"),
        ("0.900000 can0 1A4#0A0B\n" + SAMPLES["candump log"], "1 line(s) before line 2 look like"),
        (SAMPLES["Kvaser CanKing"] + "0 1A4 F 12 1 2 3 4 5 6 7 8 1.030000 R\n", "cut short"),
        ("NaN,01A4,2,0A 0B\n" + SAMPLES["candump log"], "1 line(s) before line 2 look like"),
    ],
    ids=["unknown", "request", "title", "unfinished", "no time"],
)
def test_no_line_that_looks_like_a_frame_is_skipped_in_silence(read, caplog, text, words):
    assert (rows(read(text)), words in caplog.text) == (FRAMES, True)


def pcap(packets, link=227):
    records = (struct.pack("<4L", 1, n, len(p), len(p)) + p for n, p in enumerate(packets, 1))
    return struct.pack("<LHH12xL", 0xA1B2C3D4, 2, 4, link) + b"".join(records)


def packet(can_id, order=">", data=b"\1\2"):
    return struct.pack(f"{order}LB3x8s", can_id, len(data), data)


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("ids", [[0x080, 0x090], [0x100], [0x98FEF100, 0x8CF00480], [0x98FEF1C0]])
def test_a_pcaps_ids_in_either_byte_order(read, caplog, order, ids):
    assert read(pcap(packet(can_id, order) for can_id in ids)).can_id.tolist() == ids
    assert ("byte order" in caplog.text) == (order == "<")


@pytest.mark.parametrize("link", [113, 276])
def test_a_sent_frame_counts_once_with_or_without_its_echo(read, link):
    def cooked(kind, can_id):
        headers = {113: struct.pack(">H12xH", kind, 12), 276: struct.pack(">H8xB9x", 12, kind)}
        return headers[link] + packet(can_id, "<")

    seen = [(4, 1), (4, 1), (1, 2), (1, 1), (1, 1), (1, 1), (4, 3)]
    assert read(pcap([cooked(*own) for own in seen], link)).can_id.tolist() == [1, 1, 2, 1, 3]


@pytest.mark.parametrize("name", ["socketcan.pcap", "socketcan.pcapng"])
def test_a_capture_that_ends_in_zeros_is_read_up_to_there(read, caplog, name):
    content = (INPUTS / name).read_bytes()
    whole = rows(read(content))
    assert (rows(read(content + bytes(4096))), "ends in zeros" in caplog.text) == (whole, True)
    for end in range(len(content) - 120, len(content)):
        found = rows(read(content[:end] + bytes(4096)))
        assert found == whole[: len(found)] and len(found) >= len(whole) - 5
    with pytest.raises(LogError, match="damaged"):
        read(content + bytes(4096) + b"x")


def test_canboats_whole_messages_become_fast_packets_again(read, caplog):
    lines = [
        "# format=FAST",
        "2011-11-24-22:42:04.388,6,126996,35,255,9,01,02,03,04,05,06,07,08,09",
        "2011-11-24-22:42:04.390,0,262386,0,0,2,01,02",
        "2011-11-24-22:42:04.391,6,59904,11,35,3,14,f0,01,ff,ff,ff,ff,ff",
    ]
    found = [(can_id ^ EXTENDED, data.hex()) for _, can_id, data in rows(read("\n".join(lines)))]
    assert found == [
        (0x19F01423, "2009010203040506"),
        (0x19F01423, "21070809ffffffff"),
        (0x18EA230B, "14f001"),
    ]
    assert "1 reports of the adapter" in caplog.text and "1 whole messages" in caplog.text


def test_a_raw_log_goes_on_past_midnight(read):
    frames = read("23:59:59.999 R 09F11223 FD\n00:00:00.001 T 18EA230B ED 0B D2\n")
    assert (np.diff(frames.t_us).tolist(), frames.length.tolist()) == ([2000], [1, 3])


@pytest.mark.parametrize(
    ("value", "time", "settings"),
    [
        (" ", "11T000001002", {}),
        ("\t", "11T000001002", {}),
        (" ", "11 00:00:01.002", {"Time and date separator": " ", "Time separator": ":"}),
        (",", "11T00.00.01,002", {"Time separator ms": ",", "Time separator": "."}),
        (":", "11T00:00:01.002", {"Time separator": ":"}),
    ],
)
def test_a_cl2000_log_has_the_separators_that_it_states(read, value, time, settings):
    header = ["Logger type: CL2000", "Time format: 4", f'Value separator: "{value}"']
    header += [f'{name}: "{mark}"' for name, mark in settings.items()]
    table = [["Timestamp", "Type", "ID", "Data"], [time, "0", "1a4", "0a0b"], [time, "1", "5", ""]]
    lines = [*(f"# {line}" for line in header), *map(value.join, table), ""]
    assert rows(read("\n".join(lines))) == [
        (1_002_000, 0x1A4, b"\x0a\x0b"),
        (1_002_000, EXTENDED | 5, b""),
    ]


def table(heading, *labels):
    lines = [f"1.00{n}1,1A4,0A 0B,{label}\n" for n, label in enumerate(labels)]
    return f"Timestamp,Arbitration_ID,Data,{heading}\n" + "".join(lines)


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        ("(1.0) can0 1A4#0A 0\n(1.1) can0 1A4#R 1\n(1.2) can0 1A4# 0\n", [False, True, False]),
        ("# a title\n(1.0)  can0 A4#0A\t0\n(1.1) can0 1A4#0B R 1\n", [False, True]),
        ("(1.0) can0 1A4#0A R\n(1.1) can0 1A4#0B T\n", None),
        ("1.000250,01A4,2,0A 0B,R\n1.000350,01A4,2,0A 0B,T\n", [False, True]),
        ("1.000250,01A4,2,0a,0b\n1.000350,01A4,0\n", None),
        (table("Class", "Normal", "Attack"), [False, True]),
        (table("label", "Benign", "DoS"), [False, True]),
        (table("attack", "0.0", "1.0"), [False, True]),
        (table("Flag", "R", "T"), [False, True]),
        (table("Flag", "0", "1"), None),
        (table("Label", "EngineData", "Wheels"), None),
    ],
)
def test_a_data_sets_labels_are_kept_and_no_other_column_passes_for_them(chunks, text, labels):
    (chunk,) = chunks(text)
    assert (None if chunk.labels is None else chunk.labels.tolist()) == labels
    assert set((chunk.frames.can_id & ~np.uint32(REMOTE)).tolist()) <= {0x1A4, 0xA4}


def test_any_column_can_be_named_as_the_labels(chunks):
    (chunk,) = chunks(table("Bad", "", "spoof"), columns=(("label", "Bad"),))
    assert chunk.labels.tolist() == [False, True]


EMPTY_BLOCK = struct.pack("<3L", 0xBAD, 12, 12)


@pytest.mark.parametrize(
    ("start", "filler", "words"),
    [
        (b"Vehicle Spy 3 Bus Traffic File\n", b"a,b,c\n", "no heading in the first 2000 lines"),
        (b"(1.0) can0 123#00\n", b"#\n", "200,000 lines"),
        (b"base hex\n", b"\n", "200,000 lines"),
        ((INPUTS / "socketcan.pcapng").read_bytes(), EMPTY_BLOCK, "10,000 blocks in a row"),
    ],
    ids=["Vehicle Spy", "candump", "ASC", "pcapng"],
)
def test_a_file_of_filler_is_refused_at_a_stated_limit(read, start, filler, words):
    with pytest.raises(LogError, match=words):
        read(gzip.compress(start + filler * 600_000, 1))
