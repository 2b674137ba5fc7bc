"""Bundle signatures, made and checked by `ssh-keygen -Y`. The manifest's hashes cover the rest."""

from __future__ import annotations

import os
import re
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from firmware_py.bundle.folder import MANIFEST
from firmware_py.config.text import decode_text
from firmware_py.errors import BundleError
from firmware_py.host.disk import scratch_folder

SIGNATURE = MANIFEST + ".sig"
NAMESPACE, FILE_NAMESPACE = "pird-bundle", "pird-suppress"
VERIFY_TIMEOUT_S = 30
MAX_KEYS = 16  # they must fit a pipe's buffer
DESCRIPTORS = Path("/dev/fd")


def sign(folder: Path, private_key: Path) -> None:
    _sign(folder / MANIFEST, private_key, NAMESPACE)


def sign_file(path: Path, private_key: Path) -> None:
    """Sign a suppression file. The signature goes beside it."""
    _sign(path, private_key, FILE_NAMESPACE)


def signature_of(path: Path) -> Path:
    return path.with_name(path.name + ".sig")


def _sign(path: Path, private_key: Path, namespace: str) -> None:
    command = ["-Y", "sign", "-n", namespace, "-f", str(private_key.absolute())]
    done = _ssh_keygen(command, path.read_bytes(), None)
    if done.returncode:
        raise BundleError(
            f"cannot sign with {private_key} ({_cause(done)}); give a private SSH key"
        )
    signature_of(path).write_bytes(done.stdout.replace(b"\r\n", b"\n"))


def public_keys(path: Path) -> list[str]:
    """The `type base64` of each key in a file like `id_ed25519.pub`."""
    lines = [line.split() for line in decode_text(path.read_bytes()).splitlines()]
    kinds = ("ssh-", "ecdsa-", "sk-")
    keys = [" ".join(words[:2]) for words in lines if len(words) > 1 and words[0].startswith(kinds)]
    if not keys:
        raise BundleError(f"{path} holds no public SSH key; give the .pub file")
    return keys


def verify(trusted_key: Path, folder: Path, manifest: bytes) -> None:
    """Raise unless one of the keys in `trusted_key` signed this manifest."""
    _verify(trusted_key, folder, folder / SIGNATURE, manifest, NAMESPACE)


def verify_file(trusted_key: Path, path: Path, content: bytes) -> None:
    """Likewise for a suppression file."""
    _verify(trusted_key, path, signature_of(path), content, FILE_NAMESPACE)


def signer_of(folder: Path) -> str | None:
    """The key that signed this bundle, as `ssh-keygen -l` shows it. It need not be trusted."""
    if not (signature := folder / SIGNATURE).is_file():
        return None
    command = ["-Y", "check-novalidate", "-n", NAMESPACE, "-s", str(signature.absolute())]
    try:
        done = _ssh_keygen(command, (folder / MANIFEST).read_bytes(), VERIFY_TIMEOUT_S)
    except BundleError as error:
        return f"NOT CHECKED: {error}"
    found = re.search(rb"SHA256:[\w+/]+", done.stdout)
    if done.returncode or not found:
        return "INVALID: the signature is not of this manifest"
    return found[0].decode()


def _verify(trusted_key: Path, what: Path, signature: Path, content: bytes, namespace: str) -> None:
    remedy = f"sign it with `pird sign` and the key of {trusted_key}"
    if not signature.is_file():
        raise BundleError(f"{what} is not signed; {remedy}")
    signers = "".join(f"trusted {key}\n" for key in public_keys(trusted_key)[:MAX_KEYS])
    with _as_file(signers.encode()) as (path, descriptors):
        command = ["-Y", "verify", "-n", namespace, "-I", "trusted", "-f", str(path)]
        command += ["-s", str(signature.absolute())]
        done = _ssh_keygen(command, content, VERIFY_TIMEOUT_S, *descriptors)
    if done.returncode:
        raise BundleError(f"{what} was altered, or signed by another key; {remedy}")


@contextmanager
def _as_file(content: bytes) -> Iterator[tuple[Path, list[int]]]:
    """A path that a child can read this from, and the descriptors that it needs for that.

    A pipe where the system has names for them, because a gateway's root may be read-only.
    """
    if DESCRIPTORS.is_dir():
        reader, writer = os.pipe()
        with os.fdopen(reader, "rb"):
            with os.fdopen(writer, "wb") as pipe:
                pipe.write(content)
            yield DESCRIPTORS / str(reader), [reader]
    else:
        with scratch_folder() as scratch:
            (scratch / "signers").write_bytes(content)
            yield scratch / "signers", []


def _ssh_keygen(
    arguments: list[str], message: bytes, timeout_s: float | None, *descriptors: int
) -> subprocess.CompletedProcess[bytes]:
    try:
        return subprocess.run(
            ["ssh-keygen", *arguments],
            input=message,
            capture_output=True,
            timeout=timeout_s,
            pass_fds=descriptors,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise BundleError(f"ssh-keygen did not run ({error}); install openssh-client") from error


def _cause(done: subprocess.CompletedProcess[bytes]) -> str:
    return (done.stderr.decode(errors="replace").strip().splitlines() or ["no reason given"])[-1]
