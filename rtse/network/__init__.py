"""The network model and the topology processor."""
