"""Compiling the largest kernels in processes of their own, while this one compiles the rest.

numba compiles on one core. The processes hand their work over through its cache on disk.
"""

import atexit
import os
import pkgutil
import subprocess
import sys
from typing import Annotated, Any, get_args, get_origin, get_type_hints

import numba
import numpy as np

_WANTED: list[tuple[Any, ...]] = []
_WORKERS: dict[Any, subprocess.Popen[bytes]] = {}


def compile_ahead(*kernels: Any) -> None:
    """If anything has to be compiled, have another process compile these meanwhile, in this order."""
    _WANTED.append(kernels)


def start_workers() -> None:
    """Without a second core or a second process, each kernel is still compiled when it is first called."""
    while _WANTED and sys.executable and (os.cpu_count() or 1) > 1:
        if kernels := [kernel for kernel in _WANTED.pop(0) if not kernel.signatures]:
            names = [f"{kernel.py_func.__module__}:{kernel.py_func.__name__}" for kernel in kernels]
            try:
                worker = subprocess.Popen(
                    [sys.executable, "-P", "-c", f"from {__name__} import work; work({names})"],
                    env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
                    stdin=subprocess.DEVNULL,
                    stdout=subprocess.PIPE,
                    stderr=subprocess.DEVNULL,
                )
            except OSError:
                return
            atexit.register(_end, worker)
            _WORKERS.update(dict.fromkeys(kernels, worker))


def wait_for(function: Any) -> bool:
    """Until a worker is done with the kernel of this function. False if none has it."""
    for kernel, worker in list(_WORKERS.items()):
        if kernel.py_func is function and worker.stdout:
            for earlier in [own for own, other in _WORKERS.items() if other is worker]:
                del _WORKERS[earlier]
                worker.stdout.readline()
                if earlier is kernel:
                    return True
    return False


def _end(worker: subprocess.Popen[bytes]) -> None:
    worker.kill()
    worker.communicate()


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
    """What a worker does. It prints a line for each kernel."""
    kernels = [pkgutil.resolve_name(name) for name in names]
    _WANTED.clear()
    for kernel in kernels:
        kernel.compile(signature_of(kernel))
        print(flush=True)
