"""A head and some nodes, made of namespaces on this machine.

They have a root folder, a network and process ids of their own. No route leads out, and what they
write is in memory. When the first process ends, the kernel ends the others and frees all of it.
"""

import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

HEAD, NODES = "head", ("node1", "node2", "node3")
ADDRESSES = {name: f"10.77.0.{number}" for number, name in enumerate((HEAD, *NODES), 1)}
SHARED, LOCAL, LOGS = Path("/shared"), Path("/local"), Path("/run/logs")
"""Every host sees `SHARED`, and has a `LOCAL` of its own."""

_OWN_FOLDERS = "proc", "sys", "run", SHARED.name, LOCAL.name


def run(*command):
    """The command's output."""
    return subprocess.check_output(list(map(str, command)), text=True).strip()


def isolated(*command):
    """Run a command in new namespaces, and return its exit code."""
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    kinds = "--mount", "--net", "--uts", "--ipc", "--pid"
    # The first process inherits the orphans, and a shell reaps them.
    first = "sh", "-c", '"$@"; exit $?', "sh"
    return subprocess.run(["unshare", *kinds, "--kill-child", *first, *command]).returncode


def build():
    """Make this process the head. It must be `isolated`."""
    # In there, /proc still tells the id that this process has on the machine.
    if os.readlink("/proc/self") == str(os.getpid()):
        sys.exit("This would change the machine's own mounts and network.")
    _change_root()
    for folder in LOGS, Path("/run/home"), Path("/run/tmp"):
        folder.mkdir()
    os.environ.update(HOME="/run/home", TMPDIR="/run/tmp")
    Path("/run/hosts").write_text(
        "127.0.0.1 localhost\n" + "".join(f"{ip} {name}\n" for name, ip in ADDRESSES.items())
    )
    run("mount", "--bind", "/run/hosts", "/etc/hosts")
    socket.sethostname(HEAD)
    commands = ["link set lo up", "link add switch up type bridge"]
    commands += [f"address add {ADDRESSES[HEAD]}/24 dev switch"]
    for node in NODES:
        commands += [
            f"netns add {node}",
            f"link add {node} type veth peer name eth0 netns {node}",
            f"link set {node} master switch up",
            f"-n {node} address add {ADDRESSES[node]}/24 dev eth0",
            f"-n {node} link set eth0 up",
            f"-n {node} link set lo up",
        ]
    for command in commands:
        run("ip", *command.split())


def _change_root():
    """To one in memory that shows the machine's folders, so that /shared need not be made there."""
    root = Path("/run")
    run("mount", "-t", "tmpfs", "-o", "mode=755", "root", root)
    for name in *_OWN_FOLDERS, "old":
        (root / name).mkdir()
    for entry in Path("/").iterdir():
        place = root / entry.name
        if place.exists():
            continue
        if entry.is_symlink():
            place.symlink_to(entry.readlink())
        elif entry.is_dir():
            place.mkdir()
            run("mount", "--rbind", entry, place)
    run("mount", "-t", "proc", "proc", root / "proc")
    # A new one has no control groups below it, so SLURM cannot touch the machine's.
    run("mount", "-t", "sysfs", "sysfs", root / "sys")
    run("pivot_root", root, root / "old")
    os.chdir(SHARED)
    run("umount", "--lazy", "/old")


def start(host, *command):
    """Start a server, which lasts as long as the namespaces do."""
    log = LOGS / f"{Path(command[0]).name}-{host}.log"
    if host != HEAD:
        prepare = f'hostname {host} && mount -t tmpfs local {LOCAL} && exec "$@"'
        command = (
            "ip",
            "netns",
            "exec",
            host,
            "unshare",
            "--uts",
            "sh",
            "-c",
            prepare,
            "sh",
            *command,
        )
    with open(log, "w") as file:
        subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=file, stderr=file)


def wait_for(what, condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"Waited {seconds} s for {what}.")
        time.sleep(0.05)
    return value
