from collections import defaultdict
from itertools import pairwise

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from firmware_py.can.fields import Field, payload_views
from firmware_py.can.streams import Streams
from firmware_py.frames import FrameBatch

SLOTS = 3
FRAMES = st.lists(
    st.tuples(st.integers(0, SLOTS - 1), st.integers(1, 99), st.booleans()), min_size=1
)


@given(frames=FRAMES, cuts=st.sets(st.integers(1, 30)))
def test_each_operation_matches_a_loop_over_frames(frames, cuts):
    seen, held, run, expected = defaultdict(lambda: [0, 0]), defaultdict(int), defaultdict(int), []
    for slot, value, where in frames:
        seen[slot].append(value)
        held[slot] = value if where else held[slot]
        run[slot] = run[slot] + 1 if where else 0
        latest = [seen[other][-1] for other in range(SLOTS)]
        expected.append([seen[slot][-2], *seen[slot][-3:], held[slot], run[slot], *latest])

    states, past, found = np.zeros((4, SLOTS), int), np.zeros((SLOTS, 2), int), []
    for start, end in pairwise([0, *sorted(c for c in cuts if c < len(frames)), len(frames)]):
        slot, value, where = map(np.array, zip(*frames[start:end], strict=True))
        position = np.arange(end - start)
        streams = Streams(FrameBatch.from_rows((0, 0, b"") for _ in slot), slot, position)
        value, where = value[streams.position], where[streams.position]
        columns = [
            streams.previous(value, states[0]),
            streams.window(value, past),
            streams.held(value, where, states[1]),
            streams.run(where, states[2]),
        ]
        in_order = np.column_stack(columns)[streams.position.argsort()]
        found += np.column_stack([in_order, streams.latest(value, states[3], position)]).tolist()
    assert found == expected


def test_a_field_reads_either_byte_order():
    views = payload_views(np.array([list(bytes.fromhex("00 12 34 56 00 00 00 00"))], np.uint8))
    little, big = Field(0, 8, 16), Field(1, 40, 16)
    assert (little.read(views)[0], big.read(views)[0]) == (0x3412, 0x1234)
    assert big.bits == [*range(16, 24), *range(8, 16)]
    assert str(big) == "bytes 1-2 (16 bits, big-endian)"
