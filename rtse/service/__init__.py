"""The pipeline from frames to alarms, and the daemon around it."""
