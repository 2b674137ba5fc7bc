"""Whether a controller can divide its clock into a bitrate, with a sample point."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

from deploy.board.interface import BITRATE_TOLERANCE, SAMPLE_POINT_STEP
from deploy.packaging.hardware import CONTROLLERS, Hat
from firmware_py.errors import PirdError

FD_SAMPLE_POINT = 0.8  # vehicles use it in both phases, where the kernel would take 87.5% and 75%
SAMPLE_POINT_TOLERANCE = 0.02  # further off is not the point that the user asked for
USUAL_BITRATES = {
    "nominal": (125_000, 250_000, 500_000, 1_000_000),
    "data": (1_000_000, 2_000_000, 4_000_000, 5_000_000, 8_000_000),
}


def check(hat: Hat, phase: str, bitrate: int, sample_point: float | None) -> None:
    """`phase` is "nominal" or "data". The kernel would take a bitrate that is 5% off."""
    if hat.controller is None:
        return
    limits, flag = CONTROLLERS[hat.controller][phase], "--data-" if phase == "data" else "--"
    points = set(sample_points(hat.clock_hz, limits, bitrate))
    if not points:
        usual = [r for r in USUAL_BITRATES[phase] if any(sample_points(hat.clock_hz, limits, r))]
        raise PirdError(
            f"the crystal of --hat {hat.name} cannot make {flag}bitrate {bitrate}; of the usual "
            f"ones it makes {', '.join(map(str, usual))}; check the bitrate, or use another HAT"
        )
    if sample_point is None:
        return
    # The kernel never samples later than it was asked to.
    if not any(-SAMPLE_POINT_STEP < sample_point - p <= SAMPLE_POINT_TOLERANCE for p in points):
        nearest = min(points, key=lambda point: abs(point - sample_point))
        raise PirdError(
            f"--hat {hat.name} cannot sample at {sample_point:.1%} of a bit at {bitrate} bit/s; "
            f"the nearest is {flag}sample-point {100 * nearest:.1f}"
        )


def sample_points(
    clock_hz: int, limits: Mapping[str, Sequence[int]], bitrate: int
) -> Iterator[float]:
    """Every one that is possible at this bitrate, as a share of the bit."""
    prescalers, before, after = (
        range(limits[key][0], limits[key][1] + 1) for key in ("prescaler", "before", "after")
    )
    for prescaler in prescalers:
        quanta = round(clock_hz / prescaler / bitrate)
        if quanta and abs(clock_hz / prescaler / quanta - bitrate) <= BITRATE_TOLERANCE * bitrate:
            yield from ((quanta - n) / quanta for n in after if quanta - 1 - n in before)
