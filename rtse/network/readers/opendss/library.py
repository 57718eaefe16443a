"""The OpenDSS library, loaded so that a new thread can call it. Import it from here, never from `dss`."""

import ctypes
import sys

__all__ = ["DSS", "DSSException", "DSSSaveFlags"]


def _pin_environment() -> None:
    """Move the process's table of environment variables into memory that is never freed.

    The library's Pascal runtime keeps the table's address from when it was loaded, and reads it on each thread's first
    call. A variable added in between makes glibc move the table and free the old one, unless that is not its own.
    """
    libc = ctypes.CDLL(None)
    libc.calloc.restype = ctypes.POINTER(ctypes.c_void_p)
    environ = ctypes.POINTER(ctypes.c_void_p).in_dll(libc, "environ")
    count = 0
    while environ and environ[count]:
        count += 1
    pinned = libc.calloc(count + 1, ctypes.sizeof(ctypes.c_void_p))
    ctypes.memmove(pinned, environ, count * ctypes.sizeof(ctypes.c_void_p))
    environ.contents = pinned.contents


if sys.platform == "linux":
    _pin_environment()

from dss import DSS, DSSException, DSSSaveFlags  # noqa: E402
