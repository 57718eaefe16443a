"""Learning the real network and the meters' errors from many windows of telemetry."""
