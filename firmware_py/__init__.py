"""The gateway runtime: frames in, events out."""

import os
import sys
from typing import TYPE_CHECKING

from firmware_py import moved

__all__ = ["Engine", "FrameBatch", "PirdError", "Profile", "load_bundle", "read_log"]
__version__ = "0.1.0"

# onnxruntime reads this when it is first imported, which is always after this package.
os.environ["ORT_DISABLE_TELEMETRY"] = "1"
sys.meta_path.insert(0, moved.Finder)

if TYPE_CHECKING:
    from firmware_py.bundle import load_bundle
    from firmware_py.engine import Engine
    from firmware_py.errors import PirdError
    from firmware_py.frames import FrameBatch
    from firmware_py.logs import read_log
    from firmware_py.model.profile import Profile
else:
    __getattr__ = moved.lazy_names(
        __name__,
        {
            "load_bundle": "firmware_py.bundle",
            "Engine": "firmware_py.engine",
            "PirdError": "firmware_py.errors",
            "FrameBatch": "firmware_py.frames",
            "read_log": "firmware_py.logs",
            "Profile": "firmware_py.model.profile",
        },
    )
