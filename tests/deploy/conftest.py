import dataclasses
import functools
import platform

import pytest

from deploy.packaging import kit
from deploy.packaging.hardware import BOARDS, HATS
from tests.deploy.scratch_board import Board
from tests.support import make_key


@pytest.fixture(scope="session")
def make_kit(bundle):
    """A kit without wheels, for this very machine and Python."""

    @functools.cache
    def make(board="pi4", hat="pican2", folder=bundle, **changes):
        here = dataclasses.replace(BOARDS[board], machine=platform.machine())
        python = ".".join(platform.python_version_tuple()[:2])
        target = kit.Target(
            here, HATS[hat], here.systems[0], python, "can0", 500_000, here.serial, 115_200
        )
        return kit.whole_kit(
            dataclasses.replace(target, **changes), kit.bundle_part(folder, True, None), {}
        )

    return make


@pytest.fixture
def board(tmp_path):
    return Board(tmp_path)


@pytest.fixture(scope="session")
def keys(tmp_path_factory):
    """Files of public keys: one, another, and both."""
    folder = tmp_path_factory.mktemp("keys")
    one, another = (make_key(folder / name)[1] for name in ("one", "another"))
    (folder / "both.pub").write_text(one.read_text() + another.read_text())
    return {"one": one, "another": another, "both": folder / "both.pub", None: None}
