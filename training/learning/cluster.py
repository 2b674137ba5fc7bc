"""An existing Dask cluster. Its workers get paths, and no frames, so they must share the files."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from firmware_py.errors import PirdError
from firmware_py.host.disk import scratch_folder

CONNECT_S = 10
_IN_USE = ContextVar("cluster", default=False)


def is_in_use() -> bool:
    return _IN_USE.get()


def for_workers(path: Path) -> Path:
    """A cluster's workers have another working folder."""
    return path.absolute() if is_in_use() else path


@contextmanager
def using(address: str | None, paths: Sequence[Path], writes: bool) -> Iterator[None]:
    """Without an address, the work stays here. With `writes`, workers need the scratch folder."""
    if address is None:
        yield
        return
    from distributed import Client

    try:
        client = Client(address, timeout=CONNECT_S)
    except (OSError, ValueError) as error:
        raise PirdError(f"no Dask scheduler at {address} ({error}); check --scheduler") from error
    with client, scratch_folder() as scratch:
        try:
            client.wait_for_workers(1, CONNECT_S)
            needs = [str(path.absolute()) for path in paths], str(scratch) * writes
            faults = client.run(_fault, _source_digest(), *needs)
        except (OSError, TimeoutError, ImportError) as error:
            raise PirdError(
                f"the cluster at {address} cannot work ({error}); start workers that have "
                "pird-gateway with its [train] extra"
            ) from error
        for worker, fault in faults.items():
            if fault:
                raise PirdError(f"the worker {worker} {fault}")
        token = _IN_USE.set(True)
        try:
            yield
        finally:
            _IN_USE.reset(token)


def _source_digest() -> str:
    root, digest = Path(__file__).parents[2], hashlib.sha256()
    for path in sorted(
        p for package in ("firmware_py", "training") for p in (root / package).rglob("*.py")
    ):
        digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()


def _fault(digest: str, paths: list[str], scratch: str) -> str | None:
    if digest != _source_digest():
        return "has another release of pird-gateway; install this one there"
    if missing := [path for path in paths if not os.access(path, os.R_OK)]:
        return f"cannot read {missing[0]}; put the captures on a disk that it shares, at that path"
    if scratch and not os.access(scratch, os.W_OK):
        return f"cannot write to {scratch}; set TMPDIR to a shared folder, and run it as this user"
    return None
