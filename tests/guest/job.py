"""Runs inside the guest, once for each boot, and writes down what it sees. The host judges it."""

import json
import os
import select
import shlex
import signal
import socket
import subprocess
import time
from pathlib import Path

HOST, CURRENT = Path("/host"), Path("/opt/pird/current")
SERVICE = "pird-gateway.service"
FLOOD_FRAMES = 40_000
PYTHON = {"PATH": os.environ["PATH"], "PYTHONPATH": f"{CURRENT}/lib"}

facts = json.loads((HOST / "facts.json").read_text()) if (HOST / "facts.json").exists() else {}


def note(name, value):
    print(f"{time.monotonic():.0f} s: {name}: {value}")
    facts[name] = value
    (HOST / "facts.json").write_text(json.dumps(facts, indent=1))


def sh(script, env=None):
    done = subprocess.run(["sh", "-c", script], capture_output=True, text=True, env=env)
    return {"status": done.returncode, "out": done.stdout.strip(), "err": done.stderr.strip()}


def wait_for(condition, seconds=600):
    give_up = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > give_up:
            raise TimeoutError(sh("journalctl -n 60 -u 'pird*'; cat /boot/firmware/pird/*.log"))
        time.sleep(0.5)


def service():
    shown = sh(f"systemctl show -p ActiveState,MainPID,NRestarts,WatchdogTimestamp {SERVICE}")[
        "out"
    ]
    return {"release": CURRENT.resolve().name, **dict(x.split("=", 1) for x in shown.splitlines())}


def is_up():
    return service()["ActiveState"] == "active"


def link(name="can0"):
    return json.loads(sh(f"ip -j -d -s link show {name}")["out"])[0]


def install(name, flag=""):
    result = sh(f"cd /var/tmp && tar -xzf /host/{name}.tar.gz && pird-kit/pird install {flag}")
    sh("rm -r /var/tmp/pird-kit")
    return {**result, **service()}


def as_the_allowed_user():
    """With the real sudo. This guest's takes no password at all."""
    sh("echo 'pi:x:1000:1000::/:/bin/sh' >>/etc/passwd; echo 'pi:x:1000:' >>/etc/group")
    as_pi = "setpriv --reuid=1000 --regid=1000 --clear-groups sudo -n"
    others = ("true", f"{CURRENT}/pird install", f"{CURRENT}/pird update --help", "sh")
    note("sudo_for_others", [sh(f"{as_pi} {other} </dev/null")["status"] for other in others])
    request = "{ echo 'install {}'; gzip -dc /host/bundle.tar.gz; }"
    return {**sh(f"{request} | {as_pi} {CURRENT}/pird update"), **service()}


def from_manual(step):
    """The second controller plays the workstation's adapter."""
    line = facts["manual"][step].replace("can0", "can1").removeprefix("sudo ")
    return "cd /host/source && exec " + line.replace("python ", "python3 ")


def replay(script, *links):
    """The sender goes before the gateway, as it would have a machine of its own. candump notes
    what was really on the wire, since the host can still stall it.
    """
    with Path("/var/tmp/wire.log").open("a") as log:
        witness = subprocess.Popen(["candump", "-L", "-r", "4000000", *links], stdout=log)
    done = sh(f"exec chrt --fifo 1 sh -c {shlex.quote(script)}", PYTHON)
    witness.terminate()
    witness.wait()
    sh("cp /var/tmp/wire.log /host/")
    return done


def record_as_the_manual_says():
    note("manual_link", sh(from_manual("ip link")))
    recorder = subprocess.Popen(
        ["sh", "-c", from_manual("record")], stderr=subprocess.PIPE, env=PYTHON, text=True
    )
    said = recorder.stderr.readline()
    recorder.terminate()
    note("manual_record", {"said": said, "status": recorder.wait()})
    sh("ip link set can1 down; ip link set can1 up type can listen-only off")
    sh("ip link set can1 txqueuelen 100")
    note("loud_record", sh(from_manual("record") + " --seconds 0.1", PYTHON))


def with_a_core_offline():
    online = Path("/sys/devices/system/cpu/cpu1/online")
    online.write_text("0")
    scan = "python3 -m firmware_py scan --bundle /host/source/bundle /host/source/another-drive.log"
    note("offline", sh(scan, {**PYTHON, "PYTHONPATH": f"/host/jetson:{CURRENT}/lib"}))
    online.write_text("1")


def faults_on_vcan():
    """A gateway of its own, on an interface that comes, goes down, overflows and goes away."""
    out = HOST / "vcan.jsonl"
    command = ["python3", "-m", "firmware_py", "run", "--bundle", CURRENT / "bundle"]
    with out.open("w") as file:
        gateway = subprocess.Popen([*command, "--iface", "vcan0"], stdout=file, env=PYTHON)

    def after(script, text, count=1):
        sh(script)
        wait_for(lambda: out.read_text().count(text) >= count, 200)

    after("true", "interface_down")
    after("ip link add vcan0 type vcan && ip link set vcan0 mtu 72 up", "interface_up")
    after("cansend vcan0 123#11; cansend vcan0 124##1" + "AB" * 64, '"frames":2,')
    after("ip link set vcan0 down", "interface_down", 2)
    after("ip link set vcan0 up", "interface_up", 2)
    gateway.send_signal(signal.SIGSTOP)
    # "Tester present": with random bytes, no test could say which alerts are right.
    sh(f"cangen vcan0 -g 0 -I 7E0 -L 8 -D 023E800000000000 -n {FLOOD_FRAMES}")
    gateway.send_signal(signal.SIGCONT)
    after("true", "frames_lost")
    note("vcan_sent", int(Path("/sys/class/net/vcan0/statistics/tx_packets").read_text()))
    after("ip link del vcan0", "interface_down", 3)
    gateway.terminate()
    note("vcan_status", gateway.wait())


def recording():
    sh("ip link add vcan1 type vcan && ip link set vcan1 mtu 72 up")
    command = [
        "python3",
        "-m",
        "firmware_py",
        "record",
        "--iface",
        "vcan1",
        "--out",
        "/host/rec.log",
    ]
    recorder = subprocess.Popen(command, stderr=subprocess.PIPE, env=PYTHON)
    note("vcan_record", recorder.stderr.readline().decode())
    for frame in facts["frames_to_record"]:
        sh(f"cansend vcan1 {frame}")
    recorder.terminate()
    recorder.wait()


def two_buses():
    """can1 and can3 play the workstation's adapters."""
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as syslog:
        syslog.bind(("127.0.0.1", 5514))
        note("pci", sh("ls -d /sys/bus/pci/devices/*/net/*")["out"])
        note("two", install("two"))
        note("two_links", [link(name) for name in ("can-first", "can-second")])
        sh("ip link set can3 txqueuelen 100 up type can bitrate 250000")
        flags = "--bus power=can1 --bus body=can3 /host/two-attack.log"
        note(
            "two_replay",
            replay(f"cd /host/source && python3 hil/replay.py {flags}", "can0", "can2"),
        )
        time.sleep(10)  # for the last frames, and a heartbeat after them
        sh(f"systemctl stop {SERVICE}")
        note("metrics", Path("/run/pird-metrics/pird.prom").read_text())
        note("state", sh("ls /var/lib/pird")["out"])
        lines = []
        while select.select([syslog], [], [], 1)[0]:
            lines.append(syslog.recv(1 << 16).decode())
        note("syslog", lines)
    note("one_again", {**sh("pird rollback"), **service()})


def first_boot():
    wait_for(lambda: not Path("/boot/firmware/pird/kit.tar.gz").exists())
    note("installed", service())
    note("default_target", Path("/etc/systemd/system/default.target").readlink().name)
    note("desktop", sh("systemctl is-active graphical.target")["out"])
    note("hook", sh("journalctl -b -o cat -u kernel-command-line.service")["out"])
    note("process", Path(f"/proc/{service()['MainPID']}/status").read_text())
    note("exposure", sh(f"systemd-analyze security {SERVICE} | tail -n 1")["out"])
    note("silent_doctor", sh("pird doctor"))
    record_as_the_manual_says()
    note("replay", replay(from_manual("replay"), "can0"))
    note("vehicle_link", link())
    before = service()
    os.kill(int(before["MainPID"]), signal.SIGKILL)
    wait_for(lambda: is_up() and service()["MainPID"] != before["MainPID"])
    note("after_kill", service())
    faults_on_vcan()
    recording()
    note("journal", sh(f"journalctl -b -o cat -u {SERVICE}")["out"])
    note("bench", install("bench", "--allow-weakening"))
    note("bench_link", link())
    note("keyless", {**sh("pird rollback"), **service()})
    note("unsigned", install("unsigned"))
    note("bundle", as_the_allowed_user())
    note("unprivileged_doctor", sh("pird doctor"))
    note("compiled", sh(f"ls {CURRENT}/lib/firmware_py/engine/__pycache__")["out"])
    note("broken", install("broken"))
    note("rollback", {**sh("pird rollback"), **service()})
    with_a_core_offline()
    two_buses()


def second_boot():
    wait_for(is_up)
    note("rebooted", service())
    note("root", sh("findmnt -n -o OPTIONS /")["out"])
    sh("ip link set can1 up type can bitrate 500000")
    with subprocess.Popen(
        ["canplayer", "-l", "i", "-I", "/host/source/another-drive.log", "can1=can0"]
    ) as player:
        note("doctor", sh("pird doctor"))
        player.kill()
    note(
        "second_hook", sh("systemctl show -p LoadState --value kernel-command-line.service")["out"]
    )


second_boot() if (HOST / "read-only").exists() else first_boot()
