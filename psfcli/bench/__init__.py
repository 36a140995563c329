"""Benchmarks: the paper's figures, and the speed and depth of the reductions."""
