import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

from firmware_py.preprocess.schedules import DEPTH, LAGS, surplus, surplus_of_series


@pytest.mark.parametrize("frames", [DEPTH + 1, 200])
def test_each_way_to_the_surplus_agrees_with_its_definition(frames):
    t_us = np.random.default_rng(frames).integers(0, 20_000, frames).cumsum()
    plain = [
        min(lag - (t_us[n] - t_us[n - lag]) / 10_000 for lag in LAGS) for n in range(DEPTH, frames)
    ]
    assert surplus(sliding_window_view(t_us, DEPTH + 1), 10_000) == pytest.approx(plain)
    assert surplus_of_series(t_us, 10_000) == pytest.approx(plain)
