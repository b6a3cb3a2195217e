"""OpenSSH and SLURM on the hosts of `machines`, with keys and settings of their own."""

import os
import shutil
import socket
from pathlib import Path

from machines import HEAD, NODES, run, start, wait_for

PROGRAMS = {
    "openssh-server": ["sshd", "ssh", "ssh-keygen"],
    "slurm-wlm": ["slurmctld", "slurmd", "sbatch"],
    "munge": ["munged", "mungekey"],
}
"""By Debian's package."""

_SSH, _SLURM = Path("/run/ssh"), Path("/run/slurm")

_SERVER_SETTINGS = f"""
HostKey {_SSH}/host
AuthorizedKeysFile {_SSH}/user.pub
AuthenticationMethods publickey
PidFile none
"""

_CLIENT_SETTINGS = f"""
IdentityFile {_SSH}/user
IdentityAgent none
UserKnownHostsFile {_SSH}/known_hosts
BatchMode yes
"""

# The nodes claim more than the machine has, and nothing binds a job to its part of one.
_SLURM_SETTINGS = f"""
ClusterName=gcepc
SlurmctldHost={HEAD}
SlurmUser=root
StateSaveLocation={_SLURM}/state
SlurmdSpoolDir={_SLURM}/%n
SlurmdPidFile={_SLURM}/%n.pid
SlurmdParameters=config_overrides
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
PreemptType=preempt/partition_prio
PreemptMode=REQUEUE
# A requeued job waits until its credential has expired, by default for two minutes.
AuthInfo=cred_expire=5
SchedulerParameters=sched_interval=1,batch_sched_delay=0
NodeName={",".join(NODES)} CPUs=8 RealMemory=32768
PartitionName=batch Nodes=ALL Default=YES PriorityTier=1
PartitionName=urgent Nodes=ALL PriorityTier=2 PreemptMode=OFF
"""


def start_ssh():
    for folder in _SSH, Path("/run/sshd"):
        folder.mkdir(0o755)
    for key in "host", "user":
        run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", _SSH / key)
    (_SSH / "known_hosts").write_text(f"* {(_SSH / 'host.pub').read_text()}")
    passed = (name for name in ("HOME", "TMPDIR", "PYTHONPATH") if name in os.environ)
    environment = " ".join(f'"{name}={os.environ[name]}"' for name in passed)
    (_SSH / "sshd_config").write_text(f"{_SERVER_SETTINGS}SetEnv {environment}\n")
    (_SSH / "ssh_config").write_text(_CLIENT_SETTINGS)
    run("mount", "--bind", _SSH, "/etc/ssh")
    if (own := Path("~root/.ssh").expanduser()).is_dir():
        run("mount", "-t", "tmpfs", "empty", own)
    for node in NODES:
        start(node, shutil.which("sshd"), "-D", "-e")
    wait_for("sshd", lambda: all(_listens(node, 22) for node in NODES), 30)


def start_slurm():
    munge = Path("/run/munge")
    for folder in munge, _SLURM, _SLURM / "state":
        folder.mkdir(0o755)
    run("mungekey", "--create", "--keyfile", munge / "key")
    files = (f"--{kind}-file={munge / kind}" for kind in ("key", "pid", "seed"))
    start(HEAD, "munged", "--foreground", *files)
    wait_for("munged", (munge / "munge.socket.2").exists, 30)
    (_SLURM / "slurm.conf").write_text(_SLURM_SETTINGS)
    # Version 2 would ask systemd for a group, though no plugin here uses one.
    (_SLURM / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")
    os.environ["SLURM_CONF"] = str(_SLURM / "slurm.conf")
    start(HEAD, "slurmctld", "-D")
    wait_for("slurmctld", lambda: _listens(HEAD, 6817), 30)
    for node in NODES:
        start(node, "slurmd", "-D")
    wait_for("slurmd", lambda: set(run("sinfo", "-h", "-o", "%T").split()) == {"idle"}, 30)


def _listens(host, port):
    with socket.socket() as probe:
        return probe.connect_ex((host, port)) == 0
