import platform

import pytest

from firmware_py.bundle import load_bundle
from firmware_py.errors import PirdError
from firmware_py.model import onnx_model


def test_an_abort_with_cores_offline_is_an_error_that_names_nvpmodel(bundle, monkeypatch, tmp_path):
    """The guest has the release that really aborts."""
    monkeypatch.setattr(platform, "machine", lambda: "aarch64")
    monkeypatch.setattr(onnx_model, "OFFLINE_CORES", tmp_path / "offline")
    (tmp_path / "offline").write_text("8-11\n")
    assert load_bundle(bundle).model  # this release does not mind
    (tmp_path / "onnxruntime.py").write_text("import os; os.kill(os.getpid(), 9)")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(PirdError, match=r"^onnxruntime aborts.*\(8-11\).*nvpmodel.*reboot$"):
        load_bundle(bundle)
    (tmp_path / "offline").write_text("\n")
    assert load_bundle(bundle).model
