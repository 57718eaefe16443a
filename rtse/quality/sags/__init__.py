"""Sags, swells and interruptions: detection, every node's voltage, and the fault's location."""
