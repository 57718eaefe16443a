"""Where to put PMUs, feeder meters and power-quality meters."""
