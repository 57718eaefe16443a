"""numba's cache of compiled kernels, with two changes, and a notice of compiling. Every use of its insides is here.

Where the cache's private names are missing, numba's own cache is used.
"""

import hashlib
import logging
from functools import cache
from pathlib import Path
from typing import Any

from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.dispatcher import Dispatcher
from numba.core.runtime import rtsys

PRIVATE_NAMES = ("_load_overload", "_index_key", "_guard_against_spurious_io_errors")  # a test holds numba to these
NO_REFERENCE_COUNTS = {"_nrt": False}  # an option of njit
_NUMERICS = [str(file) for file in Path(__file__).parent.glob("*.py")]


class _Announcer(event.Listener):  # type: ignore[misc]
    """Explains the one long wait that a user will meet."""

    said = False

    def on_start(self, started: Any) -> None:
        if not self.said and started.data["dispatcher"].py_func.__module__.startswith("rtse."):
            self.said = True
            logging.getLogger(__name__).info(
                "compiling the numerical kernels; this happens once, and takes up to a minute"
            )

    def on_end(self, ended: Any) -> None:
        """The listener interface requires it."""


event.register("numba:compile", _Announcer())


class _KernelCache(FunctionCache):  # type: ignore[misc]
    def load_overload(self, signature: Any, target_context: Any) -> Any:
        """Without first importing all that numba can compile, which takes as long as importing numba."""
        rtsys.initialize(target_context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, target_context)

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        """numba looks at the kernel's own file alone, and would go on running an old copy of a helper from another."""
        helpers = (value.py_func for value in self._py_func.__globals__.values() if isinstance(value, Dispatcher))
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
