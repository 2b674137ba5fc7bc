"""Stands in for ssh, as the guest has no network: commands cross in the shared folder.

In the guest it is the job, and serves. On the host it is given ssh's arguments.
"""

import os
import subprocess
import sys
import time
from pathlib import Path


def serve(folder):
    while True:
        for script in folder.glob("*.sh"):
            files = [script.with_suffix(f".{name}") for name in ("in", "out", "err")]
            with (
                files[0].open("rb") as given,
                files[1].open("wb") as out,
                files[2].open("wb") as err,
            ):
                status = subprocess.call(["sh", script], stdin=given, stdout=out, stderr=err)
            script.unlink()
            script.with_suffix(".tmp").write_text(str(status))
            script.with_suffix(".tmp").rename(script.with_suffix(".status"))
        time.sleep(0.5)


def ask(folder, command):
    stem = folder / os.urandom(8).hex()
    stem.with_suffix(".in").write_bytes(sys.stdin.buffer.read())
    stem.with_suffix(".new").write_text(command)
    stem.with_suffix(".new").rename(stem.with_suffix(".sh"))
    while not stem.with_suffix(".status").exists():
        time.sleep(0.1)
    sys.stdout.buffer.write(stem.with_suffix(".out").read_bytes())
    sys.stderr.buffer.write(stem.with_suffix(".err").read_bytes())
    return int(stem.with_suffix(".status").read_text())


if len(sys.argv) == 1:
    serve(Path("/host/relay"))
elif "-Oexit" not in sys.argv:
    sys.exit(ask(Path(sys.argv[1]), sys.argv[-1]))
