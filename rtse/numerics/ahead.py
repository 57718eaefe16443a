"""Compiling kernels in a second process, while this one compiles the rest or gets on with its work.

numba compiles on one core. The worker hands its kernels over through numba's cache on disk.
"""

import atexit
import os
import pkgutil
import subprocess
import sys
import threading
from typing import Annotated, Any, get_args, get_origin, get_type_hints

import numba
import numpy as np

_NEEDED: list[Any] = []  # by any estimate
_LATER: list[Any] = []


def compile_ahead(*kernels: Any) -> None:
    """Every estimate needs these. If anything has to be compiled, a worker begins on them, in this order."""
    _NEEDED.extend(kernels)


def compile_later(*kernels: Any) -> None:
    """A first estimate can do without these. The worker goes on to them, and `finish_compiling` waits for them."""
    _LATER.extend(kernels)


def finish_compiling() -> None:
    """Have all of those compiled and loaded. It can take many seconds, so call it on a thread."""
    for kernel in [*_NEEDED, *_LATER]:
        if not kernel.signatures:
            WORKER.wait_for(kernel.py_func)
            kernel.compile(signature_of(kernel))


class _Worker:
    """Without a second core or a second process, each kernel is still compiled when it is first called."""

    def __init__(self) -> None:
        self.may_start = bool(sys.executable) and (os.cpu_count() or 1) > 1
        self._kernels: list[Any] = []
        self._done: dict[Any, threading.Event] = {}  # by function

    def start(self) -> None:
        if not (self.may_start and _NEEDED):
            return
        self.may_start, kernels = False, [kernel for kernel in (*_NEEDED, *_LATER) if not kernel.signatures]
        names = [f"{kernel.py_func.__module__}:{kernel.py_func.__name__}" for kernel in kernels]
        try:
            process = subprocess.Popen(
                [sys.executable, "-P", "-c", f"from {__name__} import work; work({names})"],
                env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
            )
        except OSError:
            return
        atexit.register(process.kill)
        self._kernels, self._done = kernels, {kernel.py_func: threading.Event() for kernel in kernels}
        threading.Thread(target=self._follow, args=(process, list(self._done.values())), daemon=True).start()

    @staticmethod
    def _follow(process: subprocess.Popen[bytes], events: list[threading.Event]) -> None:
        with process:
            for done in events:
                assert process.stdout
                process.stdout.readline()  # at once, if the worker has died
                done.set()

    def help_until(self, function: Any) -> bool:
        """Wait for this function's kernel, and meanwhile compile needed ones from the other end. False if in vain.

        One that the worker has not begun is not waited for, since longer ones may stand before it.
        """
        while (done := self._done.get(function)) and not done.is_set():
            queued = [kernel for kernel in self._kernels if not self._done[kernel.py_func].is_set()][1:]
            if any(kernel.py_func is function for kernel in queued):
                return False
            if not (others := [kernel for kernel in queued if kernel in _NEEDED and not kernel.signatures]):
                break
            others[-1].compile(signature_of(others[-1]))
        return self.wait_for(function)

    def wait_for(self, function: Any) -> bool:
        return function in self._done and self._done[function].wait()


WORKER = _Worker()


def signature_of(kernel: Any) -> tuple[Any, ...]:
    """From its annotations. An array is taken to be contiguous, with one axis unless it is `Annotated` with more."""
    hints = get_type_hints(kernel.py_func, include_extras=True)
    return tuple(numba.typeof(_example(hint)) for name, hint in hints.items() if name != "return")


def _example(hint: Any) -> Any:
    if get_origin(hint) is Annotated:
        return _example(get_args(hint)[0]).reshape([1] * get_args(hint)[1])
    if hint in (int, float, bool):
        return hint()
    if hasattr(hint, "_fields"):
        return hint(*map(_example, get_type_hints(hint, include_extras=True).values()))
    scalar = get_args(hint)[-1]  # numpy has spelt NDArray both with the dtype and without
    return np.zeros(1, get_args(scalar)[0] if get_args(scalar) else scalar)


def work(names: list[str]) -> None:
    """What the worker does. It prints a line for each kernel."""
    WORKER.may_start = False
    for name in names:
        kernel = pkgutil.resolve_name(name)
        kernel.compile(signature_of(kernel))
        print(flush=True)
