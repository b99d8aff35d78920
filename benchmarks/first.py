"""Time the everyday jobs: on a first run ever, on the same run again, and then on half the data."""

import statistics
import subprocess
import sys
import tempfile

from .release import ROOT, environment

IMPORT = "import time, jax; t = time.perf_counter(); import jaxpp; print(time.perf_counter() - t)"


def _seconds(arguments, source, **settings):
    command = [sys.executable, "-W", "ignore", *map(str, arguments)]
    output = subprocess.check_output(command, env=environment(source, **settings), text=True)
    return float(output.splitlines()[-1].split()[0])


def first_answers(name, data, release, rounds):
    """Medians of the release's first run, if there is a release, and then of our three."""

    def run(source, share, **settings):
        return _seconds([ROOT / "benchmarks" / "jobs.py", name, share, data], source, **settings)

    def paired():
        theirs = release and run(release, 1)
        with tempfile.TemporaryDirectory() as cache:
            return theirs, *(run(ROOT, share, JAXPP_CACHE_DIR=cache) for share in (1, 1, 0.5))

    columns = zip(*(paired() for _ in range(rounds)), strict=True)
    return [column[0] and statistics.median(column) for column in columns]


def import_time(source):
    """Beyond that of `import jax`, with bytecode as an installed package has it."""
    runs = (_seconds(["-c", IMPORT], source, PYTHONDONTWRITEBYTECODE="") for _ in range(5))
    return statistics.median(runs)
