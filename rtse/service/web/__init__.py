"""The HTTP endpoint: Prometheus metrics, health checks and the live page."""
