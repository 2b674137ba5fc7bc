"""A byte or nibble that is an exact linear function of the payload's other bits."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from firmware_py.can.fields import Field
from firmware_py.can.nmea2000 import may_be_fast
from firmware_py.checks.integrity.checksum import BITS, Checksum, Formulas
from firmware_py.frames import Array
from training.data.corpus import Corpus
from training.data.stream import Stream
from training.learners.calibration import DEFAULT, MIN_MARGIN, Calibration
from training.learners.gf2 import Basis, as_integer

SAMPLE_PAYLOADS = 2000
MIN_SPARE_BITS = 96  # of checksum, confirmed beyond those that solving for the weights uses up
MIN_FLIP_SHARE = 0.05  # every bit of a checksum flips often when the payload changes
MIN_SOURCE_BYTES = 2  # a function of one other byte is a copy, which may hold by chance
MIN_SOURCE_BITS = 12
BLOCK = 1 << 16

Solution = tuple[int, int, Array, Array]  # the constant, the guard's value, the weights, the guard


def learn(stream: Stream, calibration: Calibration = DEFAULT) -> Iterator[tuple[object, ...]]:
    data = stream.data[stream.usable, : stream.length]
    if not stream.period_us or not data.size or may_be_fast(stream.can_id):
        return
    sample = _distinct(data)
    bits = np.unpackbits(sample, axis=1, bitorder="little").astype(np.int64)  # (payloads, bits)
    bits = np.column_stack([bits, np.ones(len(bits), np.int64)])  # the last carries the constant
    columns = [as_integer(column) for column in bits.T]
    spare_bits = MIN_SPARE_BITS * calibration.margin(stream.seconds) / MIN_MARGIN
    for field in _candidates(stream, columns):
        # A CRC can pass for a sum on little data, but not the reverse: XOR has the first claim.
        xor = _solve(bits, columns, field, False, spare_bits)
        solution = xor or _solve(bits, columns, field, True, spare_bits)
        if solution and _is_broad(solution[2]):
            solution = xor or _plain_sum(bits, field, solution)
            row = stream.rule(field, not xor, *solution)
            if _always_holds(row, data, field.read(stream.views)[stream.usable]):
                yield row
                return


def proves(stream: Stream, rows: Array, corpus: Corpus, calibration: Calibration) -> bool:
    """A checksum takes all its values. A byte that is fixed on each page of a multiplexed message
    is a function of the other bits too, but takes only a few.
    """
    field = Field.of(rows[0])
    return 2 * len(np.unique(field.read(stream.views)[stream.usable])) > field.ones


def _plain_sum(bits: Array, field: Field, solution: Solution) -> Solution:
    """Where bits moved together in training, many sums fit. That of the bytes, or of the nibbles,
    is then the one that will also fit the next drive.
    """
    _, guard_value, _, guard = solution
    places, modulus = 1 << np.arange(bits.shape[1] - 1) % field.width, 1 << field.width
    target = bits[:, field.bits] @ places[field.bits]
    places[field.bits] = 0
    for weights in (places, -places % modulus):
        constants = np.unique((target - bits[:, :-1] @ weights) % modulus)
        if len(constants) == 1:
            return int(constants[0]), guard_value, np.pad(weights, (0, BITS - len(weights))), guard
    return solution


def _is_broad(weights: Array) -> bool:
    sources = weights.nonzero()[0]
    return len(sources) >= MIN_SOURCE_BITS and len(set(sources // 8)) >= MIN_SOURCE_BYTES


def _distinct(data: Array) -> Array:
    thinned = np.ascontiguousarray(data[:: len(data) // (20 * SAMPLE_PAYLOADS) + 1])
    unique = np.unique(thinned.view(f"V{data.shape[1]}")).view(np.uint8).reshape(-1, data.shape[1])
    return unique[:: len(unique) // SAMPLE_PAYLOADS + 1]


def _basis(columns: list[int], without: list[int]) -> Basis:
    basis = Basis()
    for number in (len(columns) - 1, *range(len(columns) - 1)):
        if number not in without:
            basis.add(number, columns[number])
    return basis


def _candidates(stream: Stream, columns: list[int]) -> list[Field]:
    """Busy bytes, then nibbles, whose lowest bit depends on others, as every checksum's does.

    A sum can be solved for any of its terms. The checksum is the one that changes most often.
    """
    steps = stream.steps[:: len(stream.steps) // SAMPLE_PAYLOADS + 1]
    changes = (stream.data[steps] ^ stream.data[steps - 1])[:, : stream.length]
    flips = np.unpackbits(changes, axis=1, bitorder="little")
    busy = flips.sum(axis=0) > MIN_FLIP_SHARE * changes.any(axis=1).sum()
    related = 0
    for relation in _basis(columns, []).relations:
        related |= relation
    starts = [
        (-width, -int(flips[:, bit : bit + width].any(axis=1).sum()), -bit)
        for width in (8, 4)
        for bit in range(0, len(busy), width)
        if busy[bit : bit + width].all() and related >> bit & 1
    ]
    return [Field.within_byte(-bit, -width) for width, _, bit in sorted(starts)]


def _solve(
    bits: Array, columns: list[int], field: Field, additive: bool, spare_bits: float
) -> Solution | None:
    """A sum is solved bit by bit, from the lowest."""
    basis = _basis(columns, field.bits)
    if (len(bits) - basis.rank) * field.width < spare_bits:
        return None
    target = bits[:, field.bits] @ (1 << np.arange(field.width))
    weights = np.zeros(len(columns), np.int64)
    for place in range(field.width):
        left = target - bits @ weights if additive else target
        combination = basis.express(as_integer(left >> place & 1))
        if combination is None:
            return None
        weights += _members(combination, len(columns)) << place
    guard = np.zeros(len(columns), np.int64)
    codes = np.random.default_rng(0).integers(1, 1 << 16, len(basis.relations))
    for relation, code in zip(basis.relations, codes, strict=True):
        guard ^= _members(relation, len(columns)) * code
    padding = (0, BITS - len(columns) + 1)
    return (
        int(weights[-1]),
        int(guard[-1]),
        np.pad(weights[:-1], padding),
        np.pad(guard[:-1], padding),
    )


def _members(combination: int, count: int) -> Array:
    return np.array([combination >> number & 1 for number in range(count)])


def _always_holds(row: tuple[object, ...], data: Array, found: Array) -> bool:
    formulas = Formulas(np.array([row], Checksum.layout))
    for start in range(0, len(data), BLOCK):
        block = data[start : start + BLOCK]
        due, applies = formulas.evaluate(block, np.zeros(len(block), np.intp))
        if (applies & (due != found[start : start + BLOCK])).any():
            return False
    return True
