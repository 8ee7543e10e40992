"""jsp beside other best-subset solvers: `python -m benchmarks.peers --help`."""
