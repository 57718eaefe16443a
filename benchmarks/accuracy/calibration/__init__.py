"""The study of `rtse calibrate`: what it learns from days of telemetry of a field that differs from its model."""
