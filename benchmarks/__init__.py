"""Run each workload beside the installed peers: `python -m benchmarks`."""
