"""Frames in, messages out. It has no sockets, threads or wall clock, so a replay does just as the daemon did."""
