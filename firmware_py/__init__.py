"""The gateway runtime: frames in, events out."""

import os

__version__ = "0.1.0"

# onnxruntime reads this when it is first imported, which is always after this package.
os.environ["ORT_DISABLE_TELEMETRY"] = "1"
