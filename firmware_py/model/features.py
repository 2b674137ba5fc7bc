"""The 14 behavioural features of a sliding window over one ID's frames."""

from __future__ import annotations

import numpy as np

from firmware_py.can.streams import Streams
from firmware_py.frames import CLASSIC_BYTES, FD_BYTES, US, Array, fit_width

WINDOW = 30
FEATURES = (
    "iat_mean",
    "iat_std",
    "iat_median",
    "iat_min",
    "iat_max",
    "dlc_mode",
    "dlc_std",
    "byte_mean",
    "byte_var",
    "byte_max_change",
    "byte_nunique",
    "byte_entropy",
    "window_fill",
    "time_since_last_seen",
)
TIMING_FEATURES = (*FEATURES[:5], FEATURES[13])

_ABSENT = 256  # stands for a byte past the frame's length
_POWERS = np.arange(256.0)[:, None] ** [0, 1, 2]
_HISTOGRAM_ROWS = 256  # windows counted at a time, so that their histograms stay in the cache


class Featurizer:
    """Turns each frame into the features of the window that it ends."""

    def __init__(self, slots: int, window: int = WINDOW) -> None:
        self._window = window
        self._owner = np.zeros(slots, np.uint32)
        self._count = np.zeros(slots, np.int64)
        self._times = np.zeros((slots, window - 1), np.int64)
        self._lengths = np.zeros((slots, window - 1), np.uint8)
        self._changes = np.zeros((slots, window - 2), np.int16)
        self._head = np.zeros((slots, window - 1, CLASSIC_BYTES), np.int16)
        self._tail = np.zeros((slots, window - 1, FD_BYTES - CLASSIC_BYTES), np.uint8)
        counts = np.arange(window * FD_BYTES + 1)
        self._n_log_n = counts * np.log2(np.maximum(counts, 1))

    def __call__(self, streams: Streams) -> tuple[Array, Array]:
        """Return the features, (frames, 14) in the streams' order, and which windows are full."""
        frames = streams.frames
        same_id = streams.previous(frames.can_id, self._owner) == frames.can_id
        full = streams.run(same_id, self._count) >= self._window - 1
        features = timing_features(streams.window(frames.t_us, self._times))
        lengths = streams.window(frames.length, self._lengths)  # (frames, window)
        _length(lengths, features[:, 5:7])
        self._content(streams, self._payloads(streams, lengths), features[:, 7:12])
        return features, full

    def _payloads(self, streams: Streams, lengths: Array) -> Array:
        """(frames, window, 8 or 64). The bytes past 8 cost nothing until a window has some."""
        data, length = streams.frames.data, streams.frames.length
        present = np.arange(CLASSIC_BYTES) < length[:, None]
        head = streams.window(
            np.where(present, data[:, :CLASSIC_BYTES], np.int16(_ABSENT)), self._head
        )
        if lengths.max(initial=0) <= CLASSIC_BYTES:
            return head
        tail = streams.window(fit_width(data, FD_BYTES)[:, CLASSIC_BYTES:], self._tail)
        present = np.arange(CLASSIC_BYTES, FD_BYTES) < lengths[:, :, None]
        return np.concatenate([head, np.where(present, tail, np.int16(_ABSENT))], axis=2)

    def _content(self, streams: Streams, payloads: Array, out: Array) -> None:
        now, before = payloads[:, -1], payloads[:, -2]
        change = (np.abs(now - before) * ((now | before) < _ABSENT)).max(axis=1)
        out[:, 2] = streams.window(change, self._changes).max(axis=1)
        for start in range(0, len(payloads), _HISTOGRAM_ROWS):
            rows = slice(start, start + _HISTOGRAM_ROWS)
            counts = _histograms(payloads[rows], _ABSENT + 1)[:, :_ABSENT]
            size, total, squares = (counts.astype(float) @ _POWERS).T
            size[size == 0] = np.nan  # a window of empty frames has no mean
            out[rows, 0] = total / size
            out[rows, 1] = (size * squares - total * total) / (size * size)
            out[rows, 3] = (counts > 0).sum(axis=1)
            entropy = np.log2(size) - self._n_log_n.take(counts).sum(axis=1) / size
            out[rows, 4] = np.fmax(entropy, 0.0)


def timing_features(times_us: Array) -> Array:
    """(windows, 14) from (windows, frames) times. The features of length and content are NaN."""
    return gap_features(times_us[:, 1:] - times_us[:, :-1])


def gap_features(gaps_us: Array) -> Array:
    """Likewise, from (windows, frames - 1) gaps."""
    out = np.full((len(gaps_us), len(FEATURES)), np.nan)
    gaps_s = gaps_us / US
    out[:, 12], out[:, 13] = 1.0, gaps_s[:, -1]
    count = gaps_s.shape[1]
    gaps_s.sort(axis=1)
    out[:, 0] = mean = np.einsum("ij->i", gaps_s) / count
    deviation = gaps_s - mean[:, None]
    out[:, 1] = np.sqrt(np.einsum("ij,ij->i", deviation, deviation) / count)
    out[:, 2] = (gaps_s[:, (count - 1) // 2] + gaps_s[:, count // 2]) / 2
    out[:, 3] = gaps_s[:, 0]
    out[:, 4] = gaps_s[:, -1]
    return out


def _length(lengths: Array, out: Array) -> None:
    out[:, 0], out[:, 1] = lengths[:, 0], 0.0
    mixed = (lengths != lengths[:, :1]).any(axis=1)
    if mixed.any():
        out[mixed, 0] = _histograms(lengths[mixed], FD_BYTES + 1).argmax(axis=1)
        out[mixed, 1] = lengths[mixed].std(axis=1)


def _histograms(values: Array, bins: int) -> Array:
    """(rows, bins): how often each value occurs in each row."""
    rows = len(values)
    offsets = np.arange(0, rows * bins, bins)[:, None]
    flat = (values.reshape(rows, -1) + offsets).ravel()
    return np.bincount(flat, minlength=rows * bins).reshape(rows, bins)
