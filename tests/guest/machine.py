"""The emulated arm64 machine."""

import os
import subprocess
from pathlib import Path

from firmware_py.events import decode
from tests.support import ROOT

HERE = Path(__file__).parent
IMAGE = Path(os.environ.get("PIRD_GUEST", ROOT / "build" / "guest"))


def new_disk(path):
    built_by = IMAGE / "built-by.sh"
    if not built_by.exists() or built_by.read_bytes() != (HERE / "build.sh").read_bytes():
        IMAGE.mkdir(parents=True, exist_ok=True)
        subprocess.run(["bash", HERE / "build.sh"], cwd=IMAGE, check=True)
    subprocess.run(["cp", "--sparse=always", IMAGE / "base.img", path], check=True)
    return path


def qemu(host, disk, uart, cable=os.devnull):
    cmdline = "console=ttyAMA0 quiet panic=-1 " + (host / "boot/cmdline.txt").read_text().strip()
    words = "qemu-system-aarch64 -M virt -accel tcg -cpu cortex-a72 -smp 2 -m 1024 -nic none"
    words += " -display none -monitor none -no-reboot -device virtio-blk-pci,drive=disk"
    words += " -object can-bus,id=bus -device kvaser_pci,canbus=bus -device kvaser_pci,canbus=bus"
    words += " -device pci-serial,chardev=uart -object can-bus,id=second"
    words += "".join(f" -device kvaser_pci,canbus=second,addr={slot}" for slot in ("10", "11"))
    options = {
        "-kernel": IMAGE / "vmlinuz",
        "-initrd": IMAGE / "initrd",
        "-append": cmdline,
        "-drive": f"file={disk},format=raw,if=none,id=disk",
        "-virtfs": f"local,path={host},mount_tag=host,security_model=none",
        "-serial": f"file:{host}/console.log",
        "-chardev": f"file,id=uart,path={cable},logfile={uart}",
    }
    return [*words.split(), *(x for pair in options.items() for x in pair)]


def events_on(uart):
    return [event for line in uart.read_bytes().splitlines() if (event := decode(line))]


def boot(host, disk, uart, cable=os.devnull):
    """Until its job has ended."""
    subprocess.run(qemu(host, disk, uart, cable), check=True, timeout=4800)
    return events_on(uart)
