"""Simulate, fit and average on every device of every machine. Each process runs this script.

python examples/cluster.py                            # one process, or under Slurm's srun
python examples/cluster.py HOST:PORT PROCESSES INDEX  # started by hand, once for each index
"""

import os
import sys

import jax

import jaxpp as pp

if len(sys.argv) > 1:
    jax.distributed.initialize(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]))
elif "SLURM_STEP_NUM_TASKS" in os.environ:
    jax.distributed.initialize()

key, window = jax.random.key(0), pp.Interval(0.0, 100.0)
model = pp.Hawkes(1.0, pp.kernels.Exponential(0.5, 2.0))

own = pp.simulate(key, model, window, n=1001)  # real data would be this process's files
result = pp.fit(model, own)
mean = pp.expectation(key, result.model, lambda events: events.count, window, n=10_000)

print(f"Process {jax.process_index()} holds {len(own)} sequences.")
if jax.process_index() == 0:
    print(result, f"Mean count: {mean.value:.2f} ± {mean.standard_error:.2f}", sep="\n")
