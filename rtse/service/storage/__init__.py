"""What the daemon writes to disk: recordings, and the checkpoint for a restart."""
