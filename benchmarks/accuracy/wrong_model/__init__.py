"""Estimates from a model that differs from the field.

A `Run` names one trial. `make_case` simulates it, `score_case` estimates it, and `pooled` sums up the scores.
"""
