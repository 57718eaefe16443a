"""From the voltages that meters read during an event to its profile and its cause."""

import math
from dataclasses import replace
from typing import get_args

import numpy as np

from rtse.arrays import Complexes, Floats, Ints
from rtse.errors import bad_input
from rtse.estimation.result import ChiSquare
from rtse.lru import LruCache
from rtse.network.model import Network
from rtse.network.topology import Topology
from rtse.quality.sags.compressed_sensing import SensingMatrix
from rtse.quality.sags.explanations import Circuit, fitted
from rtse.quality.sags.kernels import Faults, Rows
from rtse.quality.sags.location import cause_of
from rtse.quality.sags.meters import Readings, Voltmeters
from rtse.quality.sags.profile import profile_of
from rtse.quality.sags.response import Response
from rtse.quality.sags.result import BadMeter, SagMethod, SagResult, SagStatus
from rtse.quality.sags.screening import Screened, explained, misses_pu, screened
from rtse.quality.sags.short_circuit import ShortCircuit
from rtse.quality.sags.standards import INTERRUPTION_PU, SAG_PU, SWELL_PU, category, kind_of

_CACHED_TOPOLOGIES = 8  # enough for a switching sequence and the way back
_MOST_PU = 3.0  # of nominal; no fault gives more
_DOUBT_AFTER_AN_ESTIMATE = 0.3  # the share of the doubt about the voltages before that an estimate leaves
_TOLERATED_PU, _TOLERATED_SHARE = 0.01, 0.05  # of the deepest change: the RMS miss beyond which there is no profile


class SagSolver:
    """Estimates events from these meters, on any topology, and keeps the short-circuit studies of the latest."""

    def __init__(
        self, network: Network, meters: Voltmeters, method: SagMethod = "bayes", fault_ohm: float | None = None
    ) -> None:
        if method not in get_args(SagMethod):
            raise bad_input(f"unknown method '{method}'", f"Use {' or '.join(get_args(SagMethod))}")
        if fault_ohm is not None and not 0 < fault_ohm < math.inf:
            raise bad_input(f"the fault resistance is {fault_ohm:g}", "Give a positive number of ohms")
        self.network, self.meters = network, meters
        self._method, self._fault_ohm = method, fault_ohm
        windings = [control.winding for control in self.meters.switching.controls if control.winding]
        self._tapped = [(k, end) for k, end in windings if not network.elements[k].taps[end].shunt_pu]
        self._topologies: LruCache[bytes, Topology] = LruCache(_CACHED_TOPOLOGIES)
        self._studies: LruCache[bytes, tuple[ShortCircuit, Response]] = LruCache(_CACHED_TOPOLOGIES)

    def topology(self, settings: Floats) -> Topology:
        return self._topologies.get(settings.tobytes(), lambda: self.meters.switching.topology(settings, {}))

    def study(self, topology: Topology) -> tuple[ShortCircuit, Response]:
        """The short-circuit study of a topology. Taps act as corrections to it, so only a switching needs a new one."""
        elements = self.network.elements
        steps = {(k, end): step for (k, end), step in topology.taps.items() if elements[k].taps[end].shunt_pu}

        def make() -> tuple[ShortCircuit, Response]:
            study = ShortCircuit(Topology(self.network, topology.closed, steps), self.meters.forms)
            return study, Response(study, self._tapped)

        return self._studies.get(topology.closed.tobytes() + repr(steps).encode(), make)

    def prepare(self, topology: Topology) -> None:
        """Make the study, and have the kernel compiled, ahead of an event."""
        if topology.references.size and self._enough(self.meters.bus):
            study = self.study(topology)[0]
            none = np.zeros(0, np.int64)
            rows = Rows(none, np.zeros(0, complex), np.zeros(0), np.zeros(0), np.zeros((0, 0)))
            fitted(study, study.norton, rows, Faults(none, none, *np.zeros((5, 0))))

    def _enough(self, buses: Ints) -> bool:
        return np.unique(buses).size >= self._fewest

    @property
    def _fewest(self) -> int:
        return 2 if len(self.network.bus_names) <= 20 else 3

    def solve(
        self, topology: Topology, values: Complexes, duration_s: float | None, before_pu: Floats | None = None
    ) -> SagResult:
        """One event's estimate. `before_pu` holds the magnitudes estimated just before it, on the same topology."""
        meters = self.meters
        given = meters.read(values)
        level = np.where(given.is_phasor, np.abs(given.value), given.value.real) / meters.nominal_pu[given.meter]
        live = topology.live[meters.node[given.meter]]
        possible = (level > -0.05) & (level < np.where(live, _MOST_PU, INTERRUPTION_PU))
        readings = given.only(possible & live)
        blank = SagResult(
            self._method,
            topology,
            "unobservable",
            self._category(readings, duration_s),
            duration_s,
            bad_data=self._named(given.only(~possible), np.full(meters.node.size, np.nan)),
            missing=tuple(np.delete(meters.ids, given.meter)),
        )
        if not self._enough(meters.bus[readings.meter]):
            count = np.unique(meters.bus[readings.meter]).size
            cause = f"too few meters: a profile needs voltages from {self._fewest} live buses, and has {count}"
            return replace(blank, warnings=(cause,))

        circuit = Circuit(*self.study(topology), topology.taps, 1 if before_pu is None else _DOUBT_AFTER_AN_ESTIMATE)
        # The model is trusted for the change in each voltage, and the estimate for where it began.
        normal, scale = circuit.unfaulted.voltage, np.ones(topology.live.size)
        if before_pu is not None:
            scale = np.clip(np.nan_to_num(before_pu / np.maximum(np.abs(normal), 1e-9), nan=1), 0.8, 1.25)
        meter_scale = (np.abs(meters.forms @ (normal * scale)) + 1e-12) / (np.abs(meters.forms @ normal) + 1e-12)
        readings = readings._replace(value=readings.value / meter_scale[readings.meter])
        found = screened(circuit, readings, meters.bus, self._enough)
        return self._concluded(blank, circuit, readings, found, scale, meter_scale)

    def _concluded(
        self, blank: SagResult, circuit: Circuit, readings: Readings, found: Screened, scale: Floats, by_meter: Floats
    ) -> SagResult:
        meters, study, used, warnings = self.meters, circuit.study, found.readings, []
        blank = replace(blank, chi2=ChiSquare(found.misfit, found.dof, found.threshold))
        left_out = readings.only(~np.isin(readings.meter, used.meter))
        if not found.fits:
            miss_pu = float(np.sqrt(found.misfit / found.dof * np.mean(used.sigma**2)))
            depth_pu = np.abs(np.abs(used.value) - meters.nominal_pu[used.meter]).max()
            # With enough meters thrown away, anything can be made to fit.
            discarded = np.unique(meters.bus[left_out.meter]).size
            if not miss_pu < (_TOLERATED_PU + _TOLERATED_SHARE * depth_pu) / (1 + discarded):
                cause = (
                    f"no single fault or upstream sag fits the readings, which the best misses by {miss_pu:.3f} pu; "
                    "check the meters' clocks, phases and units, and the switch statuses"
                )
                return replace(blank, _status="unexplained", warnings=(cause,))
            warnings.append(f"the best explanation misses the readings by {miss_pu:.3f} pu; the sigmas are widened")
            found = explained(circuit, used.widened(math.sqrt(found.misfit / found.dof)))
        best = found.explanations[0]
        if best.kind == "none" and left_out.meter.size:
            cause = f"only {', '.join(meters.ids[left_out.meter])} saw it: a wrong meter, or an unreported opening"
            return replace(blank, _status="unexplained", warnings=(cause,))

        profile = profile_of(study, found.explanations)
        if left_out.meter.size:
            misses = misses_pu(circuit, found, left_out) / left_out.sigma
            wrong = left_out.only(misses >= min(4, misses.max()))
            estimated_pu = np.abs(meters.forms @ profile.nodes()[0]) * by_meter
            named = self._named(wrong._replace(value=wrong.value * by_meter[wrong.meter]), estimated_pu)
            blank = replace(blank, bad_data=(*blank.bad_data, *named))
        if self._method == "l1" and best.fault:
            phase = self.network.node_number[meters.node[used.meter]]
            profile = SensingMatrix(circuit, best.fault).profile(used, phase, self._fault_ohm)
        points, buses = study.lines.sections[np.unique(study.line)].sum(), np.unique(meters.bus[used.meter])
        if buses.size < (wanted := 1.4 * math.log(max(points, 1))):
            warnings.append(f"{buses.size} meters are few for this network, which calls for {math.ceil(wanted)}")
        level = np.abs(used.value) * by_meter[used.meter] / meters.nominal_pu[used.meter]
        sagged = level < SAG_PU
        disturbed = used.meter[sagged if sagged.any() else level > SWELL_PU]
        topology = study.topology
        status: SagStatus = "bad_data" if blank.bad_data or blank.chi2.failed else "ok"
        return replace(
            blank,
            _status=status,
            method="bayes" if profile.alternatives else "l1",
            category=self._category(used._replace(value=used.value * by_meter[used.meter]), blank.duration_s),
            fault=cause_of(
                circuit, found.explanations, "".join(sorted({p for k in disturbed for p in meters.phases[k]}))
            ),
            warnings=tuple(warnings),
            _profile=replace(profile, voltage=profile.voltage * scale[:, None], normal=circuit.unfaulted.voltage),
            _metered=np.isin(topology.island, topology.island[meters.node[used.meter]]),
        )

    def _category(self, readings: Readings, duration_s: float | None) -> str | None:
        level = np.abs(readings.value) / self.meters.nominal_pu[readings.meter]
        bus = self.meters.bus[readings.meter]
        # A bolted fault next to a meter also takes its voltage away, but the others still show a sag.
        interrupted = bus.size > 0 and bool((level < INTERRUPTION_PU).all())
        kind = kind_of(level.min(initial=1), level.max(initial=1), interrupted)
        return category(kind, duration_s, self.network.frequency_hz)

    def _named(self, readings: Readings, estimated_pu: Floats) -> tuple[BadMeter, ...]:
        meters, size = self.meters, np.where(readings.is_phasor, np.abs(readings.value), readings.value.real)
        return tuple(
            BadMeter(meters.ids[k], float(value / meters.to_pu[k]), float(estimated_pu[k] / meters.to_pu[k]))
            for k, value in zip(readings.meter, size, strict=True)
        )
