"""Least squares, least absolute value and the two-stage method, on one measurement model."""
