"""The example of the paper, and the benchmarks."""
