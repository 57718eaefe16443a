"""A file made ready for PowSyBl, with what PowSyBl would not keep of it."""

from dataclasses import dataclass, field

from rtse.network.model import VoltageLaw


def key_of(identity: str) -> str:
    return identity.replace(" ", "").lower()


def element_name(kind: str, identity: str) -> str:
    return f"{kind}.{key_of(identity)}"


@dataclass
class Prepared:
    """Elements go by the `key_of` PowSyBl's names for them. A winding's or an end's number follows an underscore."""

    content: bytes = b""
    is_psse: bool = False
    base_mva: float = 100.0
    frequency_hz: float = 50.0
    q_limits: bool = True
    out_of_service: set[str] = field(default_factory=set)
    isolated_buses: set[str] = field(default_factory=set)
    names: dict[str, str] = field(default_factory=dict)  # of elements that are handed over as another kind
    laws: dict[str, VoltageLaw] = field(default_factory=dict)
    shares: dict[str, float] = field(default_factory=dict)  # of the reactive power that holds a remote bus
    converters_mva: dict[str, tuple[complex, complex]] = field(default_factory=dict)  # drawn, by DC link
    shunt_steps_mvar: dict[str, tuple[int, list[float]]] = field(default_factory=dict)  # the lowest step, and each
    lags_deg: dict[str, float] = field(default_factory=dict)  # of a winding, by its vector group
    equipment: dict[str, str] = field(default_factory=dict)  # what PowSyBl must have, each with words for it
    notes: dict[str, list[str]] = field(default_factory=dict)  # as for Builder.note
