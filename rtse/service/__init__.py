"""The two shells around the pipeline: the daemon, and the replay of a recording."""
