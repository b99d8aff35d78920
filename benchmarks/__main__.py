"""Time jaxpp beside its last release and whichever peers are installed.

Each workload runs in a fresh process, so that its first call includes all of its compilation.
"""

import argparse
import json
import os
import platform
import re
import statistics
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import jax

from . import release
from .first import first_answers, import_time
from .jobs import JOBS
from .neural import DATA
from .timing import first_call, with_warm_calls
from .workloads import WORKLOADS

# A fit counts only if its log-likelihood is no worse than the peer's, to this much.
SLACK = 1e-6


def beside_peers(name, source):
    ours, peers = WORKLOADS[name].prepare(1)
    contenders, firsts, absent = {"jaxpp": ours}, [first_call(ours)], []
    for peer, prepare in peers.items():
        try:
            contenders[peer] = prepare()
        except ImportError:
            absent.append(peer)
        else:
            firsts.append(first_call(contenders[peer]))
    if source and WORKLOADS[name].in_release:
        contenders["release"] = release.contender(source, name)
        firsts.append(first_call(contenders["release"]))
    results = dict(zip(contenders, with_warm_calls(list(contenders.values()), firsts), strict=True))
    ours, peer_cell, ratio = results.pop("jaxpp"), "none", ""
    before = results.pop("release", None)
    against = f"{seconds(before['wall'])}, {times(before['wall'] / ours['wall'])}" if before else ""
    if results:
        peer, theirs = min(results.items(), key=lambda item: item[1]["wall"])
        peer_cell, ratio = f"{peer} {seconds(theirs['wall'])}", times(theirs["wall"] / ours["wall"])
        if theirs["log_likelihood"] is not None:
            margin = ours["log_likelihood"] - theirs["log_likelihood"]
            ratio += f" ({margin:+.2g})" if margin > -SLACK else f" VOID ({margin:+.2g})"
    measured = [*(seconds(ours[key]) for key in ("wall", "cpu", "first")), gigabytes(ours["peak"])]
    return [name, WORKLOADS[name].title, *measured, against, peer_cell, ratio], absent


def growth(name, _):
    contenders, firsts = [], []
    for scale in (1, 10):
        contenders.append(WORKLOADS[name].prepare(scale)[0])
        firsts.append(first_call(contenders[-1]))
    small, large = with_warm_calls(contenders, firsts)
    cells = [name]
    for key, unit in (("wall", seconds), ("peak", gigabytes)):
        cells += [unit(small[key]), unit(large[key]), times(large[key] / small[key])]
    return cells, []


def hardware(*_):
    details = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", details.read_text() if details.exists() else "")
    return (
        f"jax {jax.__version__}, Python {platform.python_version()}, {os.cpu_count()} cores of "
        f"{named[1] if named else platform.machine()}. Devices: {jax.device_count()} × "
        f"{jax.devices()[0].device_kind}."
    )


TASKS = {task.__name__: task for task in (beside_peers, growth, hardware)}
HEADINGS = {
    beside_peers: (
        "workload | wall | CPU | first call | peak memory | the release | fastest peer | ratio"
    ),
    growth: "wall | at 10× | growth | peak memory | at 10× | growth",
}


def seconds(value):
    return f"{value * 1e3:.3g} ms" if value < 0.9995 else f"{value:.3g} s"


def gigabytes(size):
    return f"{size / 1e9:.1f} GB"


def times(ratio):
    return f"{ratio:.0f}×" if ratio >= 20 else f"{ratio:.1f}×" if ratio >= 1 else f"{ratio:.2f}×"


def in_fresh_process(task, name="", source=None):
    """This one never touches a device, whose memory it would then keep from the others."""
    command = [sys.executable, "-m", "benchmarks", "--here", task.__name__, name, source or ""]
    settings = release.environment(release.ROOT, JAX_ENABLE_X64="1", JAXPP_CACHE_BYTES="0")
    return json.loads(subprocess.check_output(command, env=settings).splitlines()[-1])


def print_headings(headings):
    print(f"\n| | {headings} |\n" + "|---" * (headings.count("|") + 2) + "|")


def print_row(cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def print_first_answers(names, source, rounds):
    print_headings("job | the release | first run | again | then half the data")
    ratios = []
    for name in names:
        theirs, *ours = first_answers(name, DATA, source, rounds)
        ratios += [[theirs / x for x in ours]] if theirs else []
        cells = [seconds(x) + (f", {times(theirs / x)}" if theirs else "") for x in ours]
        print_row([name, JOBS[name].__doc__, seconds(theirs) if theirs else "", *cells])
    if ratios:
        means = map(statistics.geometric_mean, zip(*ratios, strict=True))
        print_row(["", "geometric mean", "", *map(times, means)])
    imports = [seconds(import_time(x)) if x else "" for x in (source, release.ROOT)]
    print_row(["", "`import jaxpp`, after `import jax`", *imports, "", ""])


def print_warm(names, task, source):
    print_headings(HEADINGS[task])
    absent = set()
    for name in names:
        cells, missing = in_fresh_process(task, name, source)
        absent.update(missing)
        print_row(cells)
    if absent:
        print(f"\nNot installed: {', '.join(sorted(absent))}. See the `bench` extras.")


def main():
    parser, known = argparse.ArgumentParser(description=__doc__), [*JOBS, *WORKLOADS]
    parser.add_argument("names", nargs="*", help=f"any of {' '.join(known)} (default: all)")
    parser.add_argument("--growth", action="store_true", help="compare with ten times the data")
    parser.add_argument("--rounds", type=int, default=3, help="paired runs of each W row")
    parser.add_argument("--here", nargs=3, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.here:
        warnings.simplefilter("ignore")
        return print(json.dumps(TASKS[arguments.here[0]](*arguments.here[1:])))
    if unknown := set(arguments.names) - set(known):
        parser.error(f"unknown workloads: {sorted(unknown)}")

    growing = [name for name, x in WORKLOADS.items() if x.in_growth]
    names = arguments.names or (growing if arguments.growth else known)
    print(in_fresh_process(hardware))
    if not (DATA / "phuket.csv").exists():
        print(
            "\nE2 and the W and N rows need the public data sets. Set JAXPP_DATA to their folder."
        )
        names = [name for name in names if name[0] not in "WN" and name != "E2"]
    with tempfile.TemporaryDirectory() as folder:
        source = folder if release.unpack(folder) else None
        if jobs := [name for name in names if name in JOBS]:
            print_first_answers(jobs, source, arguments.rounds)
        if rows := [name for name in names if name in WORKLOADS]:
            print_warm(rows, growth if arguments.growth else beside_peers, source)


if __name__ == "__main__":
    main()
