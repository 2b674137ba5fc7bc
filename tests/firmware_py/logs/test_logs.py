import bz2
import gzip
import io
import json
import lzma
import struct
import zipfile

import can
import pytest

from firmware_py.errors import LogError
from firmware_py.frames import ERROR, EXTENDED, FD, REMOTE
from firmware_py.logs import detect, find_logs, load_log, read_chunks, source
from firmware_py.logs.candump import format_lines
from tests.support import DATA, needs_data
from tests.traffic import rows
from training.simulator import drive

# The same three frames in every text format.
FRAMES = [
    (1_000_250, 0x1A4, b"\x0a\x0b\x0c"),
    (1_010_500, 0x1E0, b""),
    (1_020_700, 0x21B, b"\xff\x01"),
]
SAMPLES = {
    "candump log": "(1.000250) can0 1A4#0A0B0C\n(1.010500) can0 1E0#\n(1.020700) can0 21B#FF01 R\n",
    "candump screen": " (1.000250)  can0  1A4   [3]  0A 0B 0C   '...'\n"
    " (1.010500)  can0  1E0   [0]\n (1.020700)  can0  RX - -  21B   [2]  FF 01\n",
    "Vector ASC": "date Thu, 09 Nov 2023 20:36:33 GMT\nbase hex  timestamps absolute\n"
    "   1.000250 1  1A4  Rx   d 3 0A 0B 0C\n   1.005 1  Statistic: D 0 R 0\n"
    "   1.010500 1  1E0  Rx   d 0\n   1.020700 1  21B  Tx   d 2 FF 01\n",
    "PEAK TRC": ";$FILEVERSION=1.1\n;\n  1)  1000.25  Rx  01A4  3  0A 0B 0C\n"
    "  2)  1010.5  Rx  01E0  0\n  3)  1020.7  Rx  021B  2  FF 01\n",
    "BUSMASTER": "***BUSMASTER Ver 3.2.2***\n***HEX***\n0:0:1:0002 Rx 1 0x1A4 s 3 0A 0B 0C\n"
    "0:0:1:0105 Rx 1 0x1E0 s 0\n0:0:1:0207 Tx 1 0x21B s 2 FF 01\n",
    "CRTD": "1.0 CXX a comment\n1.000250 R11 1A4 0A 0B 0C\n"
    "1.010500 R11 1E0\n1.020700 T11 21B FF 01\n",
    "SavvyCAN/GVRET CSV": "Time Stamp,ID,Extended,Dir,Bus,LEN,D1,D2,D3,D4,D5,D6,D7,D8\n"
    "1000250,000001A4,false,Rx,0,3,0A,0B,0C,00,00,00,00,00,\n1010500,000001E0,false,Rx,0,0\n"
    "1020700,0000021B,false,Rx,0,2,FF,01\n",
    "panda CSV": "Bus,MessageID,Message,MessageLength,Time\n0,0x1a4,0x0a0b0c,3,1.00025\n"
    "0,0x1e0,0x,0,1.0105\n0,0x21b,0xff01,2,1.0207\n",
    "python-can CSV": "timestamp,arbitration_id,extended,remote,error,dlc,data\n"
    "1.00025,0x1a4,0,0,0,3,CgsM\n1.0105,0x1e0,0,0,0,0,\n1.0207,0x21b,0,0,0,2,/wE=\n",
    "HCRL text": "Timestamp: 1.000250        ID: 01a4    000    DLC: 3    0a 0b 0c\n"
    "Timestamp: 1.010500        ID: 01e0    000    DLC: 0\n"
    "Timestamp: 1.020700        ID: 021b    000    DLC: 2    ff 01\n",
    "python-can text": "".join(
        f"{can.Message(t_us / 1e6, can_id, False, data=data, channel='can0')}\n"
        for t_us, can_id, data in FRAMES
    ),
    "HCRL CSV": "1.000250,01a4,3,0a,0b,0c,R\n1.010500,01e0,0,T\n1.020700,021b,2,ff,01,R\n",
    "CAN-Hacker": "@ TEXT @ 3 @ 64 @ 0 @ 3 @ 20 @ 00:00:00.020 @\n"
    "01,000250\t1\t0004\t1A4\t3\t0A 0B 0C\t00000000\t   \n01,010500\t1\t0004\t1E0\t0\t\t00000000\n"
    "01,020700\t1\t0004\t21B\t2\tFF 01\t00000000\n",
    "Kvaser CanKing": "Chn Identifier Flg   DLC  D0...1...2...3...4...5...6..D7   Time   Dir\n"
    " 0    000001A4    3  0A  0B  0C   1.000250 R\n 0    000001E0    0   1.010500 R\n"
    " 0    0000021B    2  FF  01   1.020700 T\n",
    "Vehicle Spy CSV": "Line,Abs Time(Sec),Er,Network,Arb ID,Remote,Xtd,"
    "B1,B2,B3,B4,B5,B6,B7,B8,Value\n"
    "1,1.000250,F,HS CAN,1A4,F,F,0A,0B,0C,,,,,,\n2,1.010500,F,HS CAN,1E0,F,F,,,,,,,,,\n"
    "3,1.020700,F,HS CAN,21B,F,F,FF,01,,,,,,,\n",
    "CANedge CSV": "TimestampEpoch,BusChannel,ID,IDE,DLC,DataLength,DataBytes\n"
    "1.000250,1,1A4,0,3,3,0A0B0C\n1.010500,1,1E0,0,0,0,\n1.020700,1,21B,0,2,2,FF01\n",
    "CSV table": "Time (s),CAN ID,DLC,Data\n1.000250,0x1A4,3,0A 0B 0C\n1.010500,0x1E0,0,\n"
    "1.020700,0x21B,2,FF 01\n",
}


def zipped(content):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("log", content)
    return packed.getvalue()


AS_SAVED = {
    "clean": str.encode,
    "CRLF and a byte-order mark": lambda t: t.replace("\n", "\r\n").encode("utf-8-sig"),
    "PowerShell": lambda t: t.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": lambda t: t.encode("utf-16-le"),
    "a title and blank lines": lambda t: (
        "Drive to work, 2 km\n\n" + t.replace("\n", "\n\n")
    ).encode(),
    "comments": lambda t: ("# before\n" + t + "# after\n").encode(),
    "no final newline": lambda t: t.rstrip().encode(),
    "zeros after a power cut": lambda t: t.encode() + bytes(9000),
    "lower-case hex": lambda t: t.replace("1A4", "1a4").replace("0A", "0a").encode(),
    "gzip": lambda t: gzip.compress(t.encode()),
    "bzip2": lambda t: bz2.compress(t.encode()),
    "xz": lambda t: lzma.compress(t.encode()),
    "zip": lambda t: zipped(t.encode()),
}


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "capture").write_bytes(
            content.encode() if isinstance(content, str) else content
        )
        return tmp_path / "capture"

    return save


def assert_the_frames(path):
    found = rows(load_log(path))
    assert [row[1:] for row in found] == [row[1:] for row in FRAMES]
    assert [row[0] for row in found] == pytest.approx([row[0] for row in FRAMES], abs=50)


@pytest.mark.parametrize("form", AS_SAVED)
@pytest.mark.parametrize("name", SAMPLES)
def test_every_format_reads_the_same_however_it_was_saved(saved, name, form):
    path = saved(AS_SAVED[form](SAMPLES[name]))
    assert detect(path).name == name
    assert_the_frames(path)


@pytest.mark.parametrize("name", [name for name in SAMPLES if "CSV" in name])
def test_semicolons_and_decimal_commas(saved, name):
    assert_the_frames(
        saved(SAMPLES[name].replace(",", ";").replace(".", ",").replace("false", "FALSE"))
    )


@pytest.mark.parametrize("name", SAMPLES)
def test_a_line_of_rubbish_is_named(saved, name):
    *good, last = SAMPLES[name].splitlines()
    with pytest.raises(LogError, match=f"capture:{len(good) + 1}: 'rubbish'"):
        load_log(saved("\n".join([*good, "rubbish", last, ""])))


@pytest.mark.parametrize("name", SAMPLES)
def test_a_last_line_cut_anywhere_is_skipped_with_a_warning_or_read_whole(saved, name, caplog):
    text = SAMPLES[name] + SAMPLES[name].splitlines()[-1]
    for end in range(len(SAMPLES[name]) + 4, len(text)):
        caplog.clear()
        found = rows(load_log(saved(text[:end])))
        assert found[3:] == ([] if "cut short" in caplog.text else found[2:3]), text[:end]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "is empty"),
        ("Dear diary,\n", "not a CAN log in any known format"),
        (bytes(range(256)) * 9, "not a CAN log in any known format"),
        ("x" * 10**7, ":1: a line of over 4096 bytes"),
        ("  can0  1A4   [3]  0A 0B 0C\n", "no timestamps.*candump -l"),
        ("Bus,MessageID,Message\n0,0x1a4,0x00\n", "no timestamps"),
        ("Bus,MessageID,Message,MessageLength,Time\n", "holds no frames"),
        ("(1.0) can0 123#00\n(1.1) can1 123#00\n", r"several buses \(can0, can1\).*--channel"),
        ("(1.0) can0 123#0\n", ":1: "),
        ("(1.0) can0 123#" + "00" * 9 + "\n", ":1: "),
        (SAMPLES["HCRL CSV"].replace("01e0", "1.00E+00"), ":2: .*spreadsheet turned an ID"),
        (SAMPLES["HCRL CSV"].replace("01e0", "1"), ":2: .*perhaps 1E0"),
        (SAMPLES["HCRL CSV"].replace("1.010500", "1.48E+09"), ":2: .*rounded the time"),
        (SAMPLES["HCRL CSV"].replace("1.010500", "#NUM!"), ":2: "),
        ("1.5,1a4,3,0a,0b,0c\n" * 3, "is a table that begins .* no column for the time.*--columns"),
        ("ID,DLC,Data\n1a4,1,0a\n", "no column for the time;"),
        ("time,id,data\n1.001,100,0a\n1.002,200,0b\n", "hex or decimal; give --id-base"),
        ("base hex\n 1.0 1 EEC1 Rx d 1 0A\n", ":2: .*EEC1 is a name"),
        ("1478198376,01a4,0,R\n" * 3, ":1: .*times are rounded"),
        (
            SAMPLES["Vector ASC"].replace("0A 0B 0C", "0A"),
            ":3: .*1 data bytes where the length is",
        ),
        (SAMPLES["PEAK TRC"].replace("0A 0B 0C", "0A"), ":3: .*1 data bytes where the length"),
        (SAMPLES["PEAK TRC"].replace("1.1", "4.0", 1), ":1: .*one of the versions"),
        (gzip.compress(b"(1.0) can0 123#00\n")[:-8] + bytes(8), "is damaged"),
        (gzip.compress(b"(1.0) can0 123#00\n" + (b" " * 4000 + b"\n") * 9000), "no frame in 16 MB"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "bytes",  # gzip holds the time
)
def test_bad_input_gets_its_cause(saved, content, words):
    with pytest.raises(LogError, match=words):
        load_log(saved(content))


def test_candump_keeps_every_kind_of_frame(saved):
    text = (
        "(1.000000) can0 123#11\n(2.000000) can0 00000123#1122334455667788\n(3.000000) can0 123#R\n"
        f"(4.000000) can0 20000004#0001000000000000\n(5.000000) can0 7FF##1{'AB' * 64}\n"
    )
    frames = load_log(saved(text))
    assert frames.can_id.tolist() == [0x123, EXTENDED | 0x123, REMOTE | 0x123, ERROR | 4, 0x7FF]
    assert (frames.length.tolist(), frames.flags[-1]) == ([1, 8, 0, 8, 64], FD | 1)
    assert format_lines(frames).decode() == text


def test_a_three_digit_id_too_large_for_11_bits_is_extended(saved):
    assert load_log(saved("(1.0) can0 FFF#00\n")).can_id.tolist() == [EXTENDED | 0xFFF]


def test_lines_and_their_numbers_survive_the_edges_of_blocks(saved, monkeypatch):
    frames = drive(0, 3)
    text = format_lines(frames).replace(b"\n", b"\r\n")
    monkeypatch.setattr(source, "BLOCK_BYTES", 997)
    assert rows(load_log(saved(text))) == rows(frames)
    with pytest.raises(LogError, match=f":{len(frames) + 1}: "):
        load_log(saved(text + b"(9.9) can0 XYZ#\n"))


def test_a_gzip_file_cut_short_gives_what_it_has(saved, caplog):
    frames = drive(0, 8)
    found = rows(load_log(saved(gzip.compress(format_lines(frames))[:-2000])))
    assert found == rows(frames)[: len(found)]
    assert len(found) > 0.9 * len(frames)
    assert "ends early" in caplog.text


@pytest.mark.parametrize(
    ("text", "times_ms"),
    [
        ("base dec timestamps relative\n 0.5 1 420 Rx d 0\n 0.25 1 420 Rx d 0\n", [500, 750]),
        ("".join(f" (000.00{n}000)  can0  1A4   [0]\n" for n in (0, 3, 1, 2)), [0, 3, 4, 6]),
        (" (1970-01-01 00:01:02.500000)  can0  1A4   [0]\n", [62_500]),
        (
            "***BUSMASTER***\n23:59:59:999 Rx 0 1A4 s 0\n0:0:0:2 Rx 0 1A4 s 0\n",
            [86_399_999, 86_400_002],
        ),
    ],
)
def test_other_ways_of_writing_time(saved, text, times_ms):
    assert rows(load_log(saved(text))) == [(1000 * t, 0x1A4, b"") for t in times_ms]


def test_a_channel_is_chosen_by_name(saved):
    path = saved("(1.0)  can0 123#00\n(1.1) vcan1 456#00\n")
    assert load_log(path, "vcan1").can_id.tolist() == [0x456]
    with pytest.raises(LogError, match="can be: can0, vcan1"):
        load_log(path, "can2")


def test_a_folder_gives_its_logs_by_content(tmp_path):
    for name, text in {"a.txt": SAMPLES["CRTD"], "b.log": "", "notes.txt": "hello"}.items():
        (tmp_path / name).write_text(text)
    assert [path.name for path in find_logs([tmp_path, tmp_path / "a.txt"])] == ["a.txt", "b.log"]


def test_a_bundles_own_files_are_left_out_without_a_warning(bundle_copy, caplog):
    with pytest.raises(LogError, match="is a bundle, and no log"):
        find_logs([bundle_copy])
    assert caplog.messages == []
    (bundle_copy / "a.txt").write_text(SAMPLES["CRTD"])
    (bundle_copy / "drive.bin").write_text("hello")
    assert find_logs([bundle_copy]) == [bundle_copy / "a.txt"]
    (warning,) = caplog.messages
    assert "drive.bin" in warning


def binary(tmp_path, suffix, **options):
    with can.Logger(tmp_path / f"log{suffix}", **options) as writer:
        for t_us, can_id, data in FRAMES:
            writer(can.Message(1.7e9 + t_us / 1e6, can_id, False, data=data, channel=0))
    return (tmp_path / f"log{suffix}").read_bytes()


@pytest.mark.parametrize("suffix", [".blf", ".mf4"])
def test_binary_formats_are_known_by_content_and_may_be_compressed(saved, tmp_path, suffix):
    found = rows(load_log(saved(gzip.compress(binary(tmp_path, suffix)))))
    assert [row[1:] for row in found] == [row[1:] for row in FRAMES]


def test_a_blf_object_of_size_zero_is_an_error_and_no_hang(saved, tmp_path):
    content = bytearray(binary(tmp_path, ".blf", compression_level=0))
    struct.pack_into("<L", content, content.index(b"LOBJ", 150) + 8, 0)
    with pytest.raises(LogError, match="impossible size"):
        load_log(saved(bytes(content)))


@needs_data
def test_real_files_have_the_frames_that_their_tools_count():
    expected = json.loads((DATA / "formats/data_frames.json").read_text())
    found = {
        name: sum(int(chunk.frames.is_data.sum()) for chunk in read_chunks(DATA / "formats" / name))
        for name in expected
    }
    assert found == expected


@needs_data
def test_one_real_capture_in_three_formats_is_the_same():
    gvret, crtd, busmaster = (
        load_log(DATA / "formats" / name)
        for name in ("GVRET_Log.csv", "CRTD_Log.txt", "BusMasterLog.log")
    )
    assert rows(gvret) == rows(crtd)
    busmaster.t_us[:] += gvret.t_us[0] - busmaster.t_us[0]
    assert rows(busmaster) == rows(gvret)


def test_a_heading_that_is_marked_as_a_comment_still_names_the_columns(saved):
    plain = SAMPLES["SavvyCAN/GVRET CSV"].encode()
    assert rows(load_log(saved(b"# " + plain))) == rows(load_log(saved(plain)))
