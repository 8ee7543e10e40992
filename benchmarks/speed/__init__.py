"""jsp against its own targets: `python -m benchmarks.speed --help`."""
