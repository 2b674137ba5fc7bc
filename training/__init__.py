"""Learn a vehicle from benign traffic, evaluate the result, and reproduce the paper."""

from typing import TYPE_CHECKING

from firmware_py import moved

__all__ = ["Learned", "Options", "Source", "learn_from", "load_case", "run_case"]

if TYPE_CHECKING:
    from training.evaluation.cases import load_case
    from training.evaluation.outcomes import run_case
    from training.learning.learn import Learned, Source, learn_from
    from training.learning.options import Options
else:
    __getattr__ = moved.lazy_names(
        __name__,
        {
            "Source": "training.learning.learn",
            "Learned": "training.learning.learn",
            "learn_from": "training.learning.learn",
            "Options": "training.learning.options",
            "load_case": "training.evaluation.cases",
            "run_case": "training.evaluation.outcomes",
        },
    )
