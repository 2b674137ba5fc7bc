import dataclasses
import platform

import pytest

from deploy.packaging import kit
from deploy.packaging.hardware import BOARDS, HATS


@pytest.fixture(scope="session")
def make_kit(bundle):
    """A kit without wheels, for this very machine and Python."""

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
