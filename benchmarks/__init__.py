"""jmix beside its peers. Run a benchmark as `python -m benchmarks.NAME`."""
