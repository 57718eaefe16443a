"""Studies and benchmarks, run by hand: see docs/results.md."""
