"""Tells whether the recorder lost frames or stamped them late.

Such a recorder misses the same ID for seconds on end, whenever that ID's schedule falls in with a
busier one's. So the IDs that it happened to deliver in training prove nothing about the next drive.
"""

from __future__ import annotations

import numpy as np

from firmware_py.frames import US
from firmware_py.preprocess.state import FAST_PERIOD_US
from training.data.corpus import Corpus
from training.data.stream import Stream

SPAN_US, MIN_GAPS = 400_000, 8  # frames are counted over at least this long, and this many
BATCH_US = 30_000  # timestamps that are batched by up to this much are ordinary
LOST_FRAMES = 0.75  # a span is late if it could have held another frame
WHOLE_SHARE = 0.2  # of the spans: the quickest ones, which are taken for complete
MAX_SHARE_LATE = 0.05
MIN_SPANS, MAX_FRAMES = 5, 100_000
# On a sound recording, up to a third of the IDs are sent on events or in bursts.
MIN_IDS, MIN_SHARE_OF_IDS = 3, 0.4


def is_erratic(corpus: Corpus) -> bool:
    shares = [share for stream in corpus.streams() if (share := _share_late(stream)) is not None]
    late = sum(share > MAX_SHARE_LATE for share in shares)
    return late >= max(MIN_IDS, MIN_SHARE_OF_IDS * len(shares))


def _share_late(stream: Stream) -> float | None:
    """None for an ID that is too slow or too rare to tell. It need not have kept a schedule."""
    # A gap in the whole traffic is plain to see, also for the gateway.
    gaps_us = stream.gap_us[(stream.gap_us < US) & stream.unbroken][:MAX_FRAMES]
    if not len(gaps_us) or not 0 < gaps_us.mean() <= FAST_PERIOD_US:
        return None
    count, t_us = max(MIN_GAPS, int(SPAN_US / gaps_us.mean())), gaps_us.cumsum()
    if len(t_us) < MIN_SPANS * count:
        return None
    spans_us = t_us[count:] - t_us[:-count]
    whole_us = np.quantile(spans_us, WHOLE_SHARE)
    return float(np.mean(spans_us - whole_us > max(LOST_FRAMES * whole_us / count, BATCH_US)))
