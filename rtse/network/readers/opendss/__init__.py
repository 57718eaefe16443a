"""OpenDSS models, read through its own engine."""
