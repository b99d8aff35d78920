"""Time jaxpp beside whichever peers are installed, and print the ratios.

Each workload runs in a fresh process, so that its first call includes all of its compilation.
"""

import argparse
import json
import os
import platform
import resource
import statistics
import subprocess
import sys
import time
import warnings
from pathlib import Path

import jax

from .workloads import WORKLOADS

TURNS, SECONDS_A_TURN = 3, 0.5
# A call of more seconds than this is timed once.
LONG_CALL = 3.0
# A fit counts only if its log-likelihood is no worse than the peer's, to this much.
SLACK = 1e-6


def timed(call):
    wall, cpu = time.perf_counter(), time.process_time()
    result = jax.block_until_ready(call())
    return time.perf_counter() - wall, time.process_time() - cpu, result


def first_call(contender):
    wall, _, result = timed(contender.call)
    score = contender.log_likelihood and float(contender.log_likelihood(result))
    return {"first": wall, "log_likelihood": score}


def warm_calls(contenders):
    """Median wall and CPU times. The contenders take turns, so that a noisy spell hits them all."""
    rounds = [[] for _ in contenders]
    for _ in range(TURNS):
        for contender, times in zip(contenders, rounds, strict=True):
            if times and times[0][0] > LONG_CALL:
                continue
            turn = time.perf_counter()
            times.append(timed(contender.call)[:2])
            while time.perf_counter() - turn < SECONDS_A_TURN:
                times.append(timed(contender.call)[:2])
    return [
        dict(zip(("wall", "cpu"), map(statistics.median, zip(*times, strict=True)), strict=True))
        for times in rounds
    ]


def run_here(name):
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    ours, peers = WORKLOADS[name].prepare()
    contenders, results, absent = {"jaxpp": ours}, {"jaxpp": first_call(ours)}, []
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    for peer, prepare in peers.items():
        try:
            contenders[peer] = prepare()
        except ImportError:
            absent.append(peer)
        else:
            results[peer] = first_call(contenders[peer])
    for result, warm in zip(results.values(), warm_calls(list(contenders.values())), strict=True):
        result.update(warm)
    row = {"ours": results.pop("jaxpp"), "peers": results, "absent": absent, "peak": peak}
    print(json.dumps(row))


def seconds(value):
    return f"{value * 1e3:.3g} ms" if value < 0.9995 else f"{value:.3g} s"


def format_row(name, row):
    ours, workload = row["ours"], WORKLOADS[name]
    peer_cell, ratio = "none", ""
    if row["peers"]:
        peer, theirs = min(row["peers"].items(), key=lambda item: item[1]["wall"])
        peer_cell, ratio = (
            f"{peer} {seconds(theirs['wall'])}",
            f"{theirs['wall'] / ours['wall']:.1f}×",
        )
        if theirs["log_likelihood"] is not None:
            margin = ours["log_likelihood"] - theirs["log_likelihood"]
            ratio += f" ({margin:+.2g})" if margin > -SLACK else f" VOID ({margin:+.2g})"
    times = [seconds(ours[key]) for key in ("wall", "cpu", "first")]
    cells = [name, workload.title, *times, f"{row['peak'] / 1e9:.1f} GB", peer_cell, ratio]
    return "| " + " | ".join(cells) + " |"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {' '.join(WORKLOADS)} (default: all)")
    parser.add_argument("--here", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.here:
        return run_here(arguments.here)
    if unknown := set(arguments.names) - set(WORKLOADS):
        parser.error(f"unknown workloads: {sorted(unknown)}")

    print(f"jax {jax.__version__}, Python {platform.python_version()}, {os.cpu_count()} cores")
    print("Brackets hold our log-likelihood less the peer's.\n")
    print("| | workload | wall | CPU | first call | peak memory | fastest peer | ratio |")
    print("|---|---|---|---|---|---|---|---|")
    absent = set()
    for name in arguments.names or WORKLOADS:
        command = [sys.executable, "-m", "benchmarks", "--here", name]
        output = subprocess.run(
            command, cwd=Path(__file__).parents[1], stdout=subprocess.PIPE, check=True
        )
        row = json.loads(output.stdout.splitlines()[-1])
        absent.update(row["absent"])
        print(format_row(name, row), flush=True)
    if absent:
        print(f"\nNot installed: {', '.join(sorted(absent))}. The `bench` extra has them.")


if __name__ == "__main__":
    main()
