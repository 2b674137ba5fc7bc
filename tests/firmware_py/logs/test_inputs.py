"""Files in the shapes that real tools write, with their right values; and damaged copies."""

import json
import os
import struct

import can
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from firmware_py.config import reading
from firmware_py.config.reading import Reading
from firmware_py.errors import LogError
from firmware_py.frames import ERROR, EXTENDED, FD, LOSS, REMOTE, FrameBatch, format_id
from firmware_py.logs import find_logs, read_chunks
from firmware_py.logs.candump import format_lines
from tests.firmware_py.logs.test_logs import FRAMES, SAMPLES
from tests.support import INPUTS, alerts, command, json_lines, scan
from tests.traffic import during, rows
from training.simulator import attack, drive

EXPECTED = json.loads((INPUTS / "expected.json").read_text("utf-8"))
LOGS = [name for name in EXPECTED if not name.endswith((".dbc", ".slcan"))]


@pytest.fixture
def read(tmp_path):
    def read(content, **told):
        (tmp_path / "log").write_bytes(content.encode() if isinstance(content, str) else content)
        with reading.using(Reading(**told)):
            return FrameBatch.concatenate(chunk.frames for chunk in read_chunks(tmp_path / "log"))

    return read


def test_a_table_with_its_newest_rows_first_is_refused(read):
    lines = [f"{9 - n / 100:.3f},1A4,0A 0B\n" for n in range(50)]
    with pytest.raises(LogError, match="newest frames first"):
        read("time,id,data\n" + "".join(lines))


def test_a_column_of_types_tells_extended_and_remote_frames(read):
    lines = ["1.001,0x100,Standard,0A", "1.002,0x100,Extended Data,0A", "1.003,0x100,Remote,"]
    frames = read("\n".join(["Time,Frame ID,Frame Type,Data", *lines, ""]))
    assert frames.can_id.tolist() == [0x100, EXTENDED | 0x100, REMOTE | 0x100]


def test_vehicle_spy_may_have_only_the_heading_of_j1850(read):
    heading = "Line,Abs Time(Sec),Er,Network,PT,Trgt,Src,B1,B2"
    frames = read(f"Vehicle Spy 3 Bus Traffic File\n{heading}\n1,1.000250,F,HS CAN,1A4,F,T,0A,0B\n")
    assert rows(frames) == [(1_000_250, EXTENDED | 0x1A4, b"\x0a\x0b")]


def test_a_folder_of_logs_inside_the_one_named_is_not_left_out_in_silence(tmp_path, caplog):
    (tmp_path / "van").mkdir()
    for name in ("one.log", "van/two.log"):
        (tmp_path / name).write_text("(1.000000) can0 100#00\n")
    assert find_logs([tmp_path]) == [tmp_path / "one.log"]
    assert f"left out: {tmp_path / 'van'}" in caplog.text


@pytest.mark.parametrize("name", LOGS)
def test_each_input_has_its_right_values(read, name):
    case = EXPECTED[name]
    unit = "ms" if "milli" in name else None  # which the file itself does not say
    frames = read((INPUTS / name).read_bytes(), time_unit=unit)
    found = rows(frames[frames.is_data])
    assert (len(found), found[-1][2].hex().upper()) == (case["frames"], case["last"])
    assert sorted({format_id(can_id)[2:] for _, can_id, _ in found}) == case["ids"]
    assert (found[-1][0] - found[0][0]) / 1e6 == pytest.approx(case["seconds"], abs=3e-6)


def test_an_impossible_load_names_the_likely_unit():
    path = INPUTS / "gvret_milliseconds.csv"
    assert "probably in milliseconds" in command("training", "inspect", path).stderr
    done = command("training", "inspect", path, "--time-unit", "ms")
    assert (done.stderr, "in 0.2 s" in done.stdout) == ("", True)


def test_a_unit_can_be_given_for_any_format(read):
    assert read("(1500.5) can0 123#\n", time_unit="ms").t_us.tolist() == [1_500_500]
    assert read(SAMPLES["PEAK TRC"], time_unit="s").t_us[0] == 1_000_250_000


@pytest.mark.parametrize(
    ("heading", "row", "told"),
    [
        ("timestamp_us;arbitration_id;payload", "{us};0x{id:X};{packed}", {}),
        ("Time [ms]\tID (dec)\tLen\tB0\tB1\tB2", "{ms}\t{id}\t{n}\t{tabbed}", {}),
        ("date_time,identifier,data", "1970-01-01 00:00:0{s},{id:03X},{spaced}", {}),
        (
            "timestamps,CAN_DataFrame.ID,CAN_DataFrame.DataBytes",
            "{s},{id},[{decimal}]",
            {"id_base": "dec"},
        ),
        (
            "Wann|Wer|Was",
            "{ms}|{id:X}|{packed}",
            {"time_unit": "ms", "columns": (("time", "wann"), ("id", "Wer"), ("data", "3"))},
        ),
        (
            "",
            "{id:X}\t{s}\t{n}\t{tabbed}",
            {"columns": (("time", "2"), ("id", "1"), ("data", "4-11"))},
        ),
    ],
)
def test_any_table_is_read_by_its_headings_or_as_told(read, heading, row, told):
    lines = [heading]
    for t_us, can_id, data in FRAMES:
        times = {"us": t_us, "ms": t_us / 1e3, "s": t_us / 1e6}
        forms = {"packed": data.hex(), "spaced": data.hex(" "), "tabbed": data.hex("\t")}
        decimal = " ".join(map(str, data))
        lines.append(row.format(id=can_id, n=len(data), decimal=decimal, **times, **forms))
    assert rows(read("\n".join([*lines, ""]), **told)) == FRAMES


def test_a_table_of_whole_numbers_says_what_it_took_them_for(read, caplog):
    frames = drive(0, 3)[200:400]
    frames = frames[frames.can_id < EXTENDED]
    lines = [f"{t_us},{can_id},{data.hex()}\n" for t_us, can_id, data in rows(frames)]
    assert rows(read("time,addr,data\n" + "".join(lines))) == rows(frames)
    assert all(words in caplog.text for words in ("look like microseconds", "look decimal"))


@pytest.mark.parametrize(
    ("text", "times_ms"),
    [
        ("@ TEXT @ 2 @\r59,900\t1\t4\t1A4\t0\r00,100\t1\t4\t1A4\t0\r", [59_900, 60_100]),
        ("Time   ID     DLC Data    Comment\n59,900 1A4 0\n40,000 1A4 0\n", [59_900, 100_000]),
        ("# Logger type: CL3000\nTimestamp;ID;Data\n59900;1a4;\n00100;1a4;\n", [59_900, 60_100]),
        (
            "# Logger type: CL2000\nTimestamp,ID,Data\n"
            "2025/01/31T23:59:59.999,1a4,\n2025/02/01T00:00:00.001,1a4,\n",
            [86_399_999, 86_400_001],
        ),
        ("time,id,data\n23:59:59.999,1a4,\n00:00:00.001,1a4,\n", [86_399_999, 86_400_001]),
    ],
)
def test_clocks_that_wrap(read, text, times_ms):
    assert rows(read(text)) == [(1000 * t, 0x1A4, b"") for t in times_ms]


@pytest.mark.parametrize(
    "text",
    [
        "Chn Identifier Flg DLC\n0 420 R 2 1.0 R\n0 0 ErrorFrame 1.1 R\n"
        "0 420 XFB 12 255 1 2 3 4 5 6 7 1.2 R\n 8 9 10 11\n",
        ";$FILEVERSION=3.0\n;$COLUMNS=N,O,T,I,d,L,D\n1 1 RR 01A4 Rx 2\n2 2 ER - Rx 0\n"
        "3 3 XL 1A4 Rx 0 00\n4 4 FB 000001A4 Rx 9 FF 01 02 03 04 05 06 07 08 09 0A 0B\n",
        "base dec\n1.0 CANFD 1 Rx 420 0 0 2 0 1 1 10\n1.1 1 ErrorFrame\n1.15 L1 12 Rx 1 00\n"
        "1.2 CANFD 1 Rx 420x Name 1 0 9 12 255 1 2 3 4 5 6 7 8 9 10 11 1 1 3000\n",
        "Vehicle Spy 3 Bus Traffic File\nL,Default,L,LIN,1\n"
        "Line,Abs Time(Sec),Er,Network,Arb ID,Remote/EDL-BRS-ESI,Xtd,B1,B2\nLine,Abs Time(Sec),PT\n"
        "1,1.01,F,C,1A4,T,F\n2,1.02,T,C,0,F,F\n3,1.03,F,L,12\n"
        "4,1.04,F,C,1A4,1-1-0,T,FF 01 02 03 04 05 06 07 08 09 0A 0B\n",
    ],
)
def test_remote_error_and_fd_frames_and_other_protocols(read, text):
    frames = read(text)
    assert frames.can_id.tolist() == [REMOTE | 0x1A4, ERROR, EXTENDED | 0x1A4]
    assert (rows(frames)[2][2], frames.flags[2]) == (bytes([255, *range(1, 12)]), FD | 1)


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(
    ("link", "header"), [(227, b""), (113, bytes(15) + b"\x0c"), (276, b"\0\x0c" + bytes(18))]
)
def test_pcap_in_nanoseconds_with_each_header_and_cut_short(read, caplog, order, link, header):
    content = struct.pack(f"{order}LHH12xL", 0xA1B23C4D, 2, 4, link)
    for t_us, can_id, data in FRAMES:
        packet = header + struct.pack(f"{order if header else '>'}LB3x8s", can_id, len(data), data)
        content += (
            struct.pack(f"{order}4L", 1, t_us % 10**6 * 1000, len(packet), len(packet)) + packet
        )
    assert rows(read(content)) == FRAMES
    assert (rows(read(content[:-1])), "cut short" in caplog.text) == (FRAMES[:2], True)
    with pytest.raises(LogError, match="no SocketCAN frames"):
        read(content[:20] + struct.pack(f"{order}L", 1) + content[24:])


def test_a_dropcount_explains_the_frames_that_are_missing(read, profile):
    frames = drive(2, 20)
    before, after = frames[during(frames, 0, 10)], frames[during(frames, 10.9, 20)]
    line = b"DROPCOUNT: dropped 77 CAN frames on 'can0' socket (total drops 77)\n"
    told = read(format_lines(before) + line + format_lines(after))
    assert told.can_id[len(before)] == LOSS
    events = scan(profile, told)
    assert (alerts(events), events[-1]["dropped"], events[-1]["error_frames"]) == ([], 77, 0)
    screen = read(b"(1.0) can0 1A4 [0]\n" + line + b"(1.1) can0 C4 [0]\n")
    assert screen.can_id.tolist() == [0x1A4, LOSS, 0xC4]


def test_times_out_of_order_are_not_taken_for_differences(read):
    times = [10 + n / 1000 - 0.0015 * (n % 4 == 3) for n in range(40)]
    frames = read("time (s),id,data\n" + "".join(f"{t:.4f},1A4,00\n" for t in times))
    assert frames.t_us.tolist() == [round(t * 1e6) for t in times]


def test_small_decimal_bytes_an_old_trcs_error_and_a_name_with_a_digit_first(read):
    assert rows(read('time,id,data\n0.5,0x1A4,"[1, 0, 20]"\n'))[0][2] == bytes([1, 0, 20])
    assert read("1) 1842 0008 4 ERROR 00 19 08 08\n").can_id.tolist() == [ERROR]
    assert read("base hex\n0.02 1 4WD Rx d 0 Length = 1 ID = 421\n").can_id.tolist() == [421]


def test_unpadded_ids_in_a_candump_log(read):
    assert read("(1.0) can0 C4#\n(1.1) can0 CF00400#\n").can_id.tolist() == [
        0xC4,
        EXTENDED | 0xCF00400,
    ]


def test_a_capture_with_negative_times_is_scanned(bundle, tmp_path):
    lines = [
        f"{t_us / 1e6 - 9:.6f} 1 {n & ~EXTENDED:X}{'x' * (n >> 31)} Rx d {len(d)} {d.hex(' ')}"
        for t_us, n, d in rows(attack(drive(2, 14), "inject", 6)[0])
    ]
    (tmp_path / "a.asc").write_text("\n".join(["base hex", *lines, ""]))
    done = command("firmware_py", "scan", "--bundle", bundle, tmp_path / "a.asc")
    assert alerts(json_lines(done.stdout)) == [("0x0C0", "rate")]


@pytest.fixture(scope="module")
def seeds(tmp_path_factory):
    blf = tmp_path_factory.mktemp("seeds") / "a.blf"
    with can.Logger(blf, compression_level=0) as writer:
        for t_us, can_id, data in FRAMES:
            writer(can.Message(1.7e9 + t_us / 1e6, can_id, False, data=data, channel=0))
    files = [blf, *(INPUTS / name for name in LOGS if "mf4" not in name)]
    return [*(path.read_bytes()[:1200] for path in files), *map(str.encode, SAMPLES.values())]


@settings(max_examples=int(os.environ.get("PIRD_FUZZ", "1500")))
@given(data=st.data())
def test_a_fuzzed_log_is_read_or_refused(tmp_path, seeds, data):
    path, content = tmp_path / "fuzzed", bytearray(data.draw(st.sampled_from(seeds)))
    pieces = st.sampled_from(
        [
            b"",
            b"9" * 30,
            b"-",
            b"\n",
            b",",
            b" ",
            b'"',
            b"1E+999",
            b"\xd9\xa3",
            b"#",
            b"nan",
            b"\xff" * 4,
        ]
    )
    for _ in range(data.draw(st.integers(1, 3))):
        at = data.draw(st.integers(0, len(content)))
        content[at : at + data.draw(st.integers(0, 4))] = data.draw(pieces | st.binary(max_size=2))
    path.write_bytes(content)
    try:
        frames = FrameBatch.concatenate(chunk.frames for chunk in read_chunks(path))
    except LogError as error:
        assert "fuzzed" in str(error)
    else:
        assert frames.length.max() <= frames.data.shape[1]
