"""The benchmark suite. Run it as `python -m benchmarks`."""
