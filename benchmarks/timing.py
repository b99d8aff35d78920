"""Time calls in this process, and read its peak memory."""

import resource
import statistics
import sys
import time

import jax

TURNS, SECONDS_A_TURN = 3, 0.5
# A call of more seconds than this is timed once.
LONG_CALL = 3.0


def timed(call):
    wall, cpu = time.perf_counter(), time.process_time()
    result = jax.block_until_ready(call())
    return time.perf_counter() - wall, time.process_time() - cpu, result


def first_call(contender):
    wall, _, result = timed(contender.call)
    peak = peak_bytes()
    score = contender.log_likelihood and float(contender.log_likelihood(result))
    return {"first": wall, "peak": peak, "log_likelihood": score}


def with_warm_calls(contenders, firsts):
    """Add median wall and CPU times. Contenders take turns, so a noisy spell hits them all."""
    rounds = [[] for _ in contenders]
    for _ in range(TURNS):
        for contender, times in zip(contenders, rounds, strict=True):
            if times and times[0][0] > LONG_CALL:
                continue
            turn = time.perf_counter()
            times.append(timed(contender.call)[:2])
            while time.perf_counter() - turn < SECONDS_A_TURN:
                times.append(timed(contender.call)[:2])
    medians = (map(statistics.median, zip(*times, strict=True)) for times in rounds)
    return [x | {"wall": wall, "cpu": cpu} for x, (wall, cpu) in zip(firsts, medians, strict=True)]


def peak_bytes():
    """On the fullest accelerator, or else of the process."""
    on_devices = [(x.memory_stats() or {}).get("peak_bytes_in_use", 0) for x in jax.local_devices()]
    unit = 1 if sys.platform == "darwin" else 1024
    return max(on_devices) or resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
