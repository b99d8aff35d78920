"""Time jaxpp beside whichever peers are installed, on whichever devices JAX finds.

Each workload runs in a fresh process, so that its first call includes all of its compilation.
"""

import argparse
import json
import os
import platform
import re
import subprocess
import sys
import warnings
from pathlib import Path

import jax

from .timing import first_call, with_warm_calls
from .workloads import WORKLOADS

# A fit counts only if its log-likelihood is no worse than the peer's, to this much.
SLACK = 1e-6


def beside_peers(name):
    ours, peers = WORKLOADS[name].prepare(1)
    contenders, firsts, absent = {"jaxpp": ours}, [first_call(ours)], []
    for peer, prepare in peers.items():
        try:
            contenders[peer] = prepare()
        except ImportError:
            absent.append(peer)
        else:
            firsts.append(first_call(contenders[peer]))
    results = dict(zip(contenders, with_warm_calls(list(contenders.values()), firsts), strict=True))
    ours, peer_cell, ratio = results.pop("jaxpp"), "none", ""
    if results:
        peer, theirs = min(results.items(), key=lambda item: item[1]["wall"])
        peer_cell, ratio = f"{peer} {seconds(theirs['wall'])}", times(theirs["wall"] / ours["wall"])
        if theirs["log_likelihood"] is not None:
            margin = ours["log_likelihood"] - theirs["log_likelihood"]
            ratio += f" ({margin:+.2g})" if margin > -SLACK else f" VOID ({margin:+.2g})"
    measured = [*(seconds(ours[key]) for key in ("wall", "cpu", "first")), gigabytes(ours["peak"])]
    return [name, WORKLOADS[name].title, *measured, peer_cell, ratio], absent


def growth(name):
    contenders, firsts = [], []
    for scale in (1, 10):
        contenders.append(WORKLOADS[name].prepare(scale)[0])
        firsts.append(first_call(contenders[-1]))
    small, large = with_warm_calls(contenders, firsts)
    cells = [name]
    for key, unit in (("wall", seconds), ("peak", gigabytes)):
        cells += [unit(small[key]), unit(large[key]), times(large[key] / small[key])]
    return cells, []


def hardware(_):
    details = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", details.read_text() if details.exists() else "")
    return (
        f"jax {jax.__version__}, Python {platform.python_version()}, {os.cpu_count()} cores of "
        f"{named[1] if named else platform.machine()}. Devices: {jax.device_count()} × "
        f"{jax.devices()[0].device_kind}."
    )


TASKS = {task.__name__: task for task in (beside_peers, growth, hardware)}
HEADINGS = {
    beside_peers: "workload | wall | CPU | first call | peak memory | fastest peer | ratio",
    growth: "wall | at 10× | growth | peak memory | at 10× | growth",
}


def seconds(value):
    return f"{value * 1e3:.3g} ms" if value < 0.9995 else f"{value:.3g} s"


def gigabytes(size):
    return f"{size / 1e9:.1f} GB"


def times(ratio):
    return f"{ratio:.0f}×" if ratio >= 20 else f"{ratio:.1f}×" if ratio >= 1 else f"{ratio:.2f}×"


def in_fresh_process(task, name=""):
    """This one never touches a device, whose memory it would then keep from the others."""
    command = [sys.executable, "-m", "benchmarks", "--here", task.__name__, name]
    settings = os.environ | {"JAX_ENABLE_X64": "1", "JAX_ENABLE_COMPILATION_CACHE": "0"}
    output = subprocess.check_output(command, cwd=Path(__file__).parents[1], env=settings)
    return json.loads(output.splitlines()[-1])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {' '.join(WORKLOADS)} (default: all)")
    parser.add_argument("--growth", action="store_true", help="compare with ten times the data")
    parser.add_argument("--here", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.here:
        warnings.simplefilter("ignore")
        return print(json.dumps(TASKS[arguments.here[0]](arguments.here[1])))
    if unknown := set(arguments.names) - set(WORKLOADS):
        parser.error(f"unknown workloads: {sorted(unknown)}")

    task, absent = growth if arguments.growth else beside_peers, set()
    usual = [name for name, x in WORKLOADS.items() if x.in_growth or not arguments.growth]
    print(f"{in_fresh_process(hardware)}\n\n| | {HEADINGS[task]} |")
    print("|---" * (HEADINGS[task].count("|") + 2) + "|")
    for name in arguments.names or usual:
        cells, missing = in_fresh_process(task, name)
        absent.update(missing)
        print("| " + " | ".join(cells) + " |", flush=True)
    if absent:
        print(f"\nNot installed: {', '.join(sorted(absent))}. The `bench` extra has them.")


if __name__ == "__main__":
    main()
