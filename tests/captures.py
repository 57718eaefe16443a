"""The shared C37.118 captures, as the bytes that their PMUs sent."""

import struct

from tests.networks import shared

CAPTURES = {"C37.118_1PMU_TCP": 252, "C37.118_1PMU_UDP": 356, "C37.118_4in1PMU_TCP": 1342, "standard-example": 1}


def sent(name):
    """Each segment or datagram from the side that says most."""
    if not name.startswith("C37"):
        return [shared(f"field/c37118/{name}.bin").read_bytes()]
    raw, at, sides = shared(f"field/c37118/{name}.pcap").read_bytes(), 24, {}
    while at < len(raw):
        (size,) = struct.unpack_from("<I", raw, at + 8)
        frame, at = raw[at + 16 : at + 16 + size], at + 16 + size
        ip = frame[14 : 14 + int.from_bytes(frame[16:18])]
        if frame[12:14] == b"\x08\x00" and ip[9] in (6, 17):
            inner = ip[4 * (ip[0] & 15) :]
            payload = inner[4 * (inner[12] >> 4) :] if ip[9] == 6 else inner[8:]
            sides.setdefault(ip[12:16], {})[inner[4:8] if ip[9] == 6 and payload else at] = payload  # no repeats
    return [part for part in max(sides.values(), key=lambda side: sum(map(len, side.values()))).values() if part]
