"""Sparse equality-constrained least squares. Knows nothing of power systems; docs/method.md has the mathematics."""
