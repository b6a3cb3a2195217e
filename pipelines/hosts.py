"""Multiply over several hosts, cut one off in mid-run, and check the product.

    sudo .venv/bin/python pipelines/hosts.py [--hosts 4] [--report report.html]

Needs Linux, root and iproute2. Each host is a network namespace with one `dask worker`. One more,
the head, has the scheduler, the client and the bridge that joins them. None has a route to
anywhere else, and the machine's own network is not touched. They share the file system.

After the first decode a host's link goes down. Its worker lives on and no connection is reset, so
the rest of the cluster hears only silence, as after a pulled cable.
"""

import argparse
import contextlib
import os
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

HEAD = "10.77.0.1"
SCHEDULER = f"tcp://{HEAD}:8786"


def address_of(host):
    return f"10.77.0.{host + 2}"


def ip(command):
    subprocess.run(["ip", *command.split()], check=True)


@contextlib.contextmanager
def namespace(role):
    name = f"gcepc-{os.getpid()}-{role}"
    ip(f"netns add {name}")
    try:
        ip(f"-n {name} link set lo up")
        yield name
    finally:
        # Its links and its bridge go with it.
        ip(f"netns delete {name}")


@contextlib.contextmanager
def python_in(name, *arguments):
    process = subprocess.Popen(["ip", "netns", "exec", name, sys.executable, *arguments])
    try:
        yield process
    finally:
        process.kill()
        process.wait()


def dask_in(name, program, *arguments):
    local = "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
    return python_in(name, "-m", "distributed.cli.dask_" + program, *arguments, *local)


def deploy(options):
    """Build the network and the cluster, and run `job` on the head. Returns its exit code."""
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    os.environ["DASK_LOGGING__DISTRIBUTED"] = "error"
    with contextlib.ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="gcepc-hosts-"))
        os.environ["DASK_TEMPORARY_DIRECTORY"] = folder
        head = stack.enter_context(namespace("head"))
        ip(f"-n {head} link add switch up type bridge")
        ip(f"-n {head} address add {HEAD}/24 dev switch")
        stack.enter_context(dask_in(head, "scheduler", "--host", SCHEDULER))
        for host in range(options.hosts):
            name = stack.enter_context(namespace(host))
            ip(f"-n {head} link add port{host} type veth peer name eth0 netns {name}")
            ip(f"-n {head} link set port{host} master switch up")
            ip(f"-n {name} address add {address_of(host)}/24 dev eth0")
            ip(f"-n {name} link set eth0 up")
            worker = "--host", address_of(host), "--nthreads", "1", "--memory-limit", "2GB"
            stack.enter_context(dask_in(name, "worker", SCHEDULER, *worker, "--no-nanny"))
        client = python_in(head, __file__, *sys.argv[1:], "--folder", folder)
        return stack.enter_context(client).wait()


def job(options):
    import numpy as np
    import scipy.sparse as sp
    from distributed import Client

    import gcepc_dask as gcepc

    rng = np.random.default_rng(0)
    a = sp.random_array((options.rows, 1200), density=0.01, rng=rng).tocsr()
    a.data = np.ceil(9 * a.data)
    a = a.astype(np.int64)
    cut = []

    def cut_off_once(event):
        if event[1]["action"] == "decode" and not cut:
            ip("link set port0 down")
            cut.append(address_of(0))
            print(f"Cut off {cut[0]} after the first decode.", flush=True)

    with Client(SCHEDULER, timeout=120) as client:
        client.wait_for_workers(options.hosts, timeout=120)
        client.subscribe_topic("gcepc", cut_off_once)
        scheme = gcepc.Scheme(k_a=options.hosts - 1, groups=options.hosts)
        out = Path(options.folder, "product.zarr")
        product = gcepc.crossprod(a, out=out, scheme=scheme, tiles=(2 * scheme.k_a, 4))
    print(product.report)
    if options.report:
        product.report.save(options.report)
    if not cut:
        return "The job ended before a host was cut off. Give it more --rows."
    if (product.to_scipy() != a.T @ a).nnz:
        return "The product is WRONG."
    print("The product equals SciPy's in every entry.")
    return 0


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--hosts", type=int, default=4, choices=range(3, 17), metavar="3..16")
    parser.add_argument("--rows", type=int, default=200_000, help="of the random matrix")
    parser.add_argument("--report", help="where to save the report, as .html or .json")
    parser.add_argument("--folder", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.folder:
        return job(options)
    if sys.platform != "linux" or os.geteuid() or not shutil.which("ip"):
        return "Network namespaces need Linux, root, and the command ip from iproute2."
    try:
        return deploy(options)
    except subprocess.CalledProcessError as error:
        return f"Cannot build the network: '{' '.join(error.cmd)}' failed."


if __name__ == "__main__":
    sys.exit(main())
