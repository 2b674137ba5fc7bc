"""Scores windows with onnxruntime, on one thread that sleeps when it has no work."""

from __future__ import annotations

import platform
import subprocess
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from firmware_py.errors import BundleError, PirdError
from firmware_py.frames import Array

TOLERANCE = 1e-5
MAX_ROWS = 512  # per call, which bounds the memory of models that compare with many points
OFFLINE_CORES = Path("/sys/devices/system/cpu/offline")
TRIAL = """
import sys, onnxruntime
onnxruntime.InferenceSession(sys.stdin.buffer.read(), providers=["CPUExecutionProvider"])
"""


class OnnxModel:
    def __init__(self, content: bytes) -> None:
        _try_apart_if_cores_are_offline(content)
        import onnxruntime

        self._content = content
        onnxruntime.set_default_logger_severity(3)
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = options.inter_op_num_threads = 1
        options.log_severity_level = 4
        options.add_session_config_entry("session.intra_op.allow_spinning", "0")
        try:
            self.session = onnxruntime.InferenceSession(content, options, ["CPUExecutionProvider"])
            self._input = self.session.get_inputs()[0].name
        except Exception as error:  # onnxruntime's errors share no base class
            raise BundleError(f"the model does not load ({str(error)[:200]})") from error

    def __reduce__(self) -> tuple[type[OnnxModel], tuple[bytes]]:
        """For another process, which cannot share the session."""
        return OnnxModel, (self._content,)

    def __call__(self, windows: Array) -> Array:
        """(windows, features) float32 -> (windows,) float32."""
        parts = [
            self.session.run(None, {self._input: windows[start : start + MAX_ROWS]})[-1].ravel()
            for start in range(0, len(windows), MAX_ROWS)
        ]
        return np.concatenate(parts)

    def prove(self, probe: Mapping[str, Any], features: int) -> None:
        """Known windows must give the scores that the training library gave them."""
        try:
            windows = np.array(probe["windows"], np.float32).reshape(-1, features)
            error = np.abs(self(windows) - np.array(probe["scores"], float)).max()
        except Exception as failure:  # as above
            raise BundleError(f"the model fails its self-test ({str(failure)[:200]})") from failure
        if not error <= TOLERANCE:
            raise BundleError(f"the model fails its self-test: a score is off by {error:.2g}")


def _try_apart_if_cores_are_offline(content: bytes) -> None:
    """On ARM, some releases of onnxruntime then abort the process, which nothing can catch."""
    if platform.machine() != "aarch64" or not OFFLINE_CORES.exists():
        return
    if not (offline := OFFLINE_CORES.read_bytes().decode().strip()):
        return
    command = [sys.executable, "-B", "-c", f"import sys; sys.path[:] = {sys.path!r}{TRIAL}"]
    if subprocess.run(command, input=content, capture_output=True).returncode < 0:
        raise PirdError(
            f"onnxruntime aborts here, because CPU cores are offline ({offline}); on a Jetson, "
            "choose a power mode with every core on, such as `sudo nvpmodel -m 0`, and reboot"
        )
