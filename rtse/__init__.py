"""Real-time state estimation for power grids. The names below are the whole public API."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rtse.errors import InputError
    from rtse.estimation.estimator import Estimator
    from rtse.estimation.result import Result
    from rtse.flow.load_flow import LoadFlow
    from rtse.flow.result import FlowResult
    from rtse.network.model import Network
    from rtse.network.readers import load_network
    from rtse.quality.sags.estimator import SagEstimator
    from rtse.quality.sags.result import SagResult
    from rtse.telemetry.points import Point
    from rtse.telemetry.snapshots import Snapshot, read_snapshot

__all__ = [
    "Estimator",
    "FlowResult",
    "InputError",
    "LoadFlow",
    "Network",
    "Point",
    "Result",
    "SagEstimator",
    "SagResult",
    "Snapshot",
    "load_network",
    "read_snapshot",
]

# Imported on first use, so that `rtse --help` does not wait for numba.
_HOMES = {
    "Estimator": "estimation.estimator",
    "FlowResult": "flow.result",
    "InputError": "errors",
    "LoadFlow": "flow.load_flow",
    "Network": "network.model",
    "Point": "telemetry.points",
    "Result": "estimation.result",
    "SagEstimator": "quality.sags.estimator",
    "SagResult": "quality.sags.result",
    "Snapshot": "telemetry.snapshots",
    "load_network": "network.readers",
    "read_snapshot": "telemetry.snapshots",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'rtse' has no attribute '{name}'")
    return getattr(import_module(f"rtse.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
