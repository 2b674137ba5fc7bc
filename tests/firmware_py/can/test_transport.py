import numpy as np
import pytest

from firmware_py.can.transport import is_session
from firmware_py.frames import EXTENDED, REMOTE


@pytest.mark.parametrize(
    ("can_id", "unknown", "trained"),
    [
        (0x6FF, False, False),
        (0x700, True, False),
        (0x7DF, True, True),
        (0x7EF, True, True),
        (0x7F0, True, False),
        (REMOTE | 0x7DF, False, False),
        (EXTENDED | 0x7DF, False, False),
        (EXTENDED | 0x18EB0017, True, True),  # priority 6
        (EXTENDED | 0x1FEB0017, True, True),
        (EXTENDED | 0x17EB0017, False, False),  # priority 5 could starve ordinary messages
        (EXTENDED | 0x18FEF100, False, False),
        (EXTENDED | REMOTE | 0x18EA0000, False, False),
        (EXTENDED | REMOTE | 0x00EA0000, False, False),
    ],
)
def test_sessions_are_diagnostic_ids_and_j1939_transport_at_low_priority(can_id, unknown, trained):
    ids = np.array([can_id], np.uint32)
    assert (is_session(ids, False)[0], is_session(ids, True)[0]) == (unknown, trained)
