"""A new version of a library that moves a private name fails here, and not somewhere in the daemon."""

import aiomqtt
import numba
import paho.mqtt.client as paho
import scipy.sparse
from numba.core.caching import FunctionCache

from rtse.numerics import numba_hooks, scipy_hooks
from rtse.service.mqtt import aiomqtt_hooks, paho_hooks
from rtse_sim.broker import LOOPBACK


def assert_has(thing, hooks):
    moved = [name for name in hooks.PRIVATE_NAMES if not hasattr(thing, name)]
    assert not moved, f"the library no longer has {moved}: mend {hooks.__name__}"


def test_paho_has_its_hooks():
    assert_has(paho.Client(paho.CallbackAPIVersion.VERSION2), paho_hooks)


async def test_aiomqtt_has_its_hooks():
    assert_has(aiomqtt.Client(LOOPBACK), aiomqtt_hooks)


def test_scipy_has_its_hooks():
    checked = scipy.sparse.csr_array([[0, 2.0, 0], [3, 0, 4]])
    assert_has(checked, scipy_hooks)
    ours = scipy_hooks.unchecked(checked.data, checked.indices, checked.indptr, (2, 3))
    assert vars(ours).keys() == vars(checked).keys()
    assert (ours @ ours.T).toarray().tolist() == [[4, 0], [0, 25]]


def test_numba_has_its_hooks():
    assert_has(FunctionCache, numba_hooks)
    dispatcher = numba.njit(**numba_hooks.NO_REFERENCE_COUNTS)(lambda x: x + 1)
    assert hasattr(dispatcher, "_cache")
    assert dispatcher(1) == 2
