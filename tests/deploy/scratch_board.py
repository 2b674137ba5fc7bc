"""The real installer in a scratch root. The system's commands only write down what they are told.

The guest tests have the real systemd.
"""

import gzip
import hashlib
import io
import json
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from tests.support import make_card

NOTE = '#!/bin/sh\ncd "$PIRD_ROOT"\necho "${0##*/} $*" >>calls\n'
NOTE += """[ "$(wc -l <calls)" = "$(cat die-at 2>/dev/null)" ] && kill -9 $PPID
[ "${0##*/} $*" = "$(cat fail-on 2>/dev/null)" ] && exit 1
"""
SYSTEMCTL = """state=active; [ -e stopped ] && state=failed
[ "$1" = show ] && echo "ActiveState=$state"
[ "$1" = restart ] && cat run/systemd/system/pird-*.service >tried 2>/dev/null
[ "$1" = show ] && [ -e restarting ] && echo "MainPID=$$"
[ "$1" = is-active ] && { cat state 2>/dev/null || echo active; }
[ "$1" = restart ] && [ -e broken ] && [ -e "run/systemd/system/$2" ] && exit 1
"""
# No wait for the service to stay up. The self-test takes a second, so it runs only on request.
QUICK = """
import os, runpy, sys, board.switch
os.sync = lambda: None
board.switch.STAY_UP_S = 0
if not os.path.exists(os.environ["PIRD_ROOT"] + "/self-test"):
    sys.executable = "true"
runpy.run_module("board", run_name="__main__")
"""
PYTHON = f"""#!/bin/sh
[ "$*" != "${{*#-B -m board}}" ] && shift 3 && set -- -B -c '{QUICK}' "$@"
exec {sys.executable} "$@"
"""
# With a file `password`, the user is `pi`, and sudo wants that password but for its one rule.
ID = '#!/bin/sh\n[ -e "$PIRD_ROOT/password" ] && echo 1000 || exec /usr/bin/id "$@"\n'
SUDO = """#!/bin/sh
[ "$1" = -n ] && shift
[ "$1" = -S ] && shift 3 && read -r given
rule="pi ALL=(root) NOPASSWD: $(echo "$*" | sed "s#^$PIRD_ROOT##")"
[ ! -e "$PIRD_ROOT/password" ] || [ "${given:-}" = "$(cat "$PIRD_ROOT/password")" ] ||
    grep -qsxF "$rule" "$PIRD_ROOT/etc/sudoers.d/pird" ||
    { echo "sudo: a password is required" >&2; exit 1; }
exec "$@"
"""
SETPRIV = """#!/bin/sh
echo "setpriv $*" >>"$PIRD_ROOT/calls"
while [ "$1" != "${1#--}" ]; do shift; done
exec "$@"
"""


class Board:
    def __init__(self, folder):
        self.root, self.bin = folder / "root", folder / "bin"
        self.bin.mkdir()
        self.boot = make_card(self.root / "boot/firmware", "console=serial0,115200 rootwait")
        (self.root / "var/tmp").mkdir(parents=True)
        scripts = dict.fromkeys(("systemd-run", "systemd-sysusers", "chown"), NOTE + "exit 0\n")
        scripts |= {"systemctl": NOTE + SYSTEMCTL + "exit 0\n", "python3": PYTHON}
        scripts |= {"sudo": SUDO, "id": ID, "sync": "#!/bin/sh\n", "setpriv": SETPRIV}
        for name, text in scripts.items():
            (self.bin / name).write_text(text)
            (self.bin / name).chmod(0o755)
        self.environment = {"PIRD_ROOT": str(self.root), "PATH": f"{self.bin}:/usr/bin:/bin"}

    def sh(self, *words, **options):
        (self.root / "calls").write_text("")
        options = {"env": self.environment, "capture_output": True, "text": True, **options}
        return subprocess.run(["sh", *words], **options)

    def unpack(self, kit):
        folder = Path(tempfile.mkdtemp(dir=self.root.parent))
        with tarfile.open(fileobj=io.BytesIO(kit)) as archive:
            archive.extractall(folder, filter="data")
        return folder / "pird-kit"

    def install(self, kit, *flags):
        return self.sh(self.unpack(kit) / "pird", "install", *flags)

    def pird(self, *words):
        return self.sh(self.root / "usr/local/bin/pird", *words)

    def calls(self):
        return (self.root / "calls").read_text().splitlines()

    def path(self, name):
        return self.root / "opt/pird" / name

    def release(self, link="current"):
        return self.path(link).resolve().name

    def releases(self):
        return sorted(path.name for path in self.path("releases").iterdir())

    def make_old(self, number):
        """As a release from before the check for a weakening: its command would do anything."""
        self.path(f"releases/{number}/board/changes.py").unlink()
        self.path(f"releases/{number}/board/__main__.py").write_text("print('the old command')")


def files_of(kit):
    with tarfile.open(fileobj=io.BytesIO(kit)) as archive:
        return {m.name.removeprefix("pird-kit/"): archive.extractfile(m).read() for m in archive}


def repacked(kit, changes, version=1, listed=True):
    """With other files, and none where the content is None."""
    files = {name: data for name, data in (files_of(kit) | changes).items() if data is not None}
    if listed:
        del files["kit.json"]
        digests = {name: hashlib.sha256(data).hexdigest() for name, data in files.items()}
        files["kit.json"] = json.dumps({"version": version, "sha256": digests}).encode()
    plain = io.BytesIO()
    with tarfile.open(fileobj=plain, mode="w") as archive:
        for name, data in files.items():
            member = tarfile.TarInfo(f"pird-kit/{name}")
            member.size = len(data)
            archive.addfile(member, io.BytesIO(data))
    return gzip.compress(plain.getvalue(), 1)


def as_old(kit):
    """A kit from before the sample points, whose installer checks nothing."""
    target = json.loads(files_of(kit)["target.json"])
    target = {key: value for key, value in target.items() if "sample_point" not in key}
    changes = {"board/changes.py": None, "board/__main__.py": b"print('the old command')"}
    return repacked(kit, {**changes, "target.json": json.dumps(target).encode()})
