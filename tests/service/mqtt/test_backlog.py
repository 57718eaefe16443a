import socket
import time
from types import SimpleNamespace

import numpy as np
import pytest

from rtse.service.mqtt.paho_hooks import Pace, PacketReader


def arrivals(late_s):
    """Of a hundred messages that are read at once, counted back from then."""
    heard, pace = [], Pace()
    ours, theirs = socket.socketpair()
    with ours, theirs:
        ours.setblocking(False)
        paho = SimpleNamespace(_sock_recv=ours.recv, _packet_read=None, protocol=4)
        PacketReader(paho, heard.extend, pace)
        theirs.sendall(b"\x30\x05\x00\x01t{}" * 100)
        pace.due = time.time() - late_s
        assert paho._packet_read() == 0
    assert {entry[1:] for entry in heard} == {("t", b"{}", False)}
    return heard[-1].received - np.array([entry.received for entry in heard])


def test_what_piled_up_while_the_loop_was_late_arrived_over_that_time():
    assert arrivals(100.0) == pytest.approx(np.arange(100)[::-1], rel=0.05)


def test_what_a_waiting_loop_reads_has_just_arrived():
    assert not arrivals(-100.0).any()
