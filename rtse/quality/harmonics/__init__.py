"""Harmonic load flow, and harmonic state estimation."""
