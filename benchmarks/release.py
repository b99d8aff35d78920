"""The last release as a rival, in processes of its own."""

import io
import os
import subprocess
import sys
import tarfile
from pathlib import Path

from .peers import Contender

COMMIT = "6fc7849"
ROOT = Path(__file__).parents[1]


def unpack(folder):
    """Its package, from this repository's history. False if that is not at hand."""
    try:
        archive = subprocess.check_output(["git", "archive", COMMIT, "jaxpp"], cwd=ROOT)
    except (OSError, subprocess.CalledProcessError):
        return False
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    return True


def environment(source, **settings):
    """For a Python that imports jaxpp from this folder, and these benchmarks from here."""
    paths = {"PYTHONPATH": os.pathsep.join(map(str, (source, ROOT))), "PYTHONSAFEPATH": "1"}
    return os.environ | paths | {"JAX_ENABLE_COMPILATION_CACHE": "0"} | settings


def contender(source, name):
    """It runs the workload whenever it is asked to, so that it can take turns with the others."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    command = [sys.executable, "-W", "ignore", "-m", "benchmarks.release", name]
    process = subprocess.Popen(command, env=environment(source), **pipes)

    def run():
        process.stdin.write("\n")
        if process.stdout.readline().strip() != "done":
            raise RuntimeError("The release stopped.")

    process.stdout.readline()
    return Contender(run)


if __name__ == "__main__":
    import jax

    from .workloads import WORKLOADS

    ours, _ = WORKLOADS[sys.argv[1]].prepare(1)
    print("ready", flush=True)
    for _ in sys.stdin:
        jax.block_until_ready(ours.call())
        print("done", flush=True)
