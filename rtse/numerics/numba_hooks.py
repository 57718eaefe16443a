"""numba's cache of compiled kernels, with three changes, and notices of compiling. Every use of its insides is here.

Where the cache's private names are missing, numba's own cache is used.
"""

import gc
import hashlib
import logging
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.dispatcher import Dispatcher
from numba.core.runtime import rtsys

from rtse.numerics.ahead import WORKER

PRIVATE_NAMES = ("_load_overload", "_index_key", "_guard_against_spurious_io_errors")  # a test holds numba to these
NO_REFERENCE_COUNTS = {"_nrt": False}  # an option of njit
_NOTICE_EVERY = 3  # kernels
INLINED: set[Any] = set()  # the plain functions that kernels may call
_NUMERICS = [str(file) for file in Path(__file__).parent.glob("*.py")]


class _Announcer(event.Listener):  # type: ignore[misc]
    """Explains the one long wait that a user will meet."""

    depth = done = 0
    was_collecting = False

    def on_start(self, started: Any) -> None:
        function = started.data["dispatcher"].py_func
        if not self.depth and not function.__module__.startswith("rtse."):
            return
        self.depth += 1
        if self.depth > 1:
            return
        self.was_collecting, log = gc.isenabled(), logging.getLogger(__name__)
        gc.disable()  # numba makes many objects and little garbage
        if not self.done:
            log.info("compiling the numerical kernels; this happens once, and takes up to a minute")
        elif self.done % _NOTICE_EVERY == 0:
            log.info(f"compiling: {self.done} kernels done, now {function.__name__.strip('_')}")

    def on_end(self, ended: Any) -> None:
        if self.depth:
            self.depth -= 1
            self.done += not self.depth
            if self.was_collecting and not self.depth:
                gc.enable()


event.register("numba:compile", _Announcer())


class _KernelCache(FunctionCache):  # type: ignore[misc]
    def load_overload(self, signature: Any, target_context: Any) -> Any:
        """Without first importing all that numba can compile, which takes as long as importing numba."""
        rtsys.initialize(target_context)
        with self._guard_against_spurious_io_errors():
            if found := self._load_overload(signature, target_context):
                return found
            WORKER.start()
            return self._load_overload(signature, target_context) if WORKER.help_until(self._py_func) else None

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        """numba looks at the kernel's own file alone, and would go on running an old copy of a helper from another."""
        named = self._py_func.__globals__.values()
        helpers = [value.py_func for value in named if isinstance(value, Dispatcher)]
        helpers += [value for value in named if isinstance(value, FunctionType) and value in INLINED]
        files = {*_NUMERICS, *(helper.__code__.co_filename for helper in helpers)}
        return *super()._index_key(signature, codegen), tuple(sorted(map(_digest, files)))


@cache
def _digest(file: str) -> str:
    return hashlib.sha256(Path(file).read_bytes()).hexdigest()[:16]


def cached(dispatcher: Any) -> Any:
    """The same kernel, with its compiled code kept on disk."""
    if all(hasattr(FunctionCache, name) for name in PRIVATE_NAMES):
        dispatcher._cache = _KernelCache(dispatcher.py_func)
    else:
        dispatcher.enable_caching()
    return dispatcher
