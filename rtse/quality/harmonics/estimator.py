"""Harmonic state estimation: each order's voltage at every node, and where it comes from."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
import scipy.sparse as sp

from rtse.arrays import Complexes, Floats, Ints
from rtse.errors import bad_input
from rtse.estimation.measurements.meters import Meters
from rtse.flow.load_flow import LoadFlow, solve_on
from rtse.flow.result import operating_point
from rtse.lru import LruCache
from rtse.network.model import Network, Role
from rtse.network.ratings import base_currents_a
from rtse.network.readers import at_orders
from rtse.network.start import cold_state
from rtse.network.topology import Topology
from rtse.numerics.sparse import diagonal
from rtse.quality.harmonics.circuits import Circuit, Emitters, circuits
from rtse.quality.harmonics.devices import Devices
from rtse.quality.harmonics.estimate import HarmonicEstimate, Source
from rtse.quality.harmonics.solver import HarmonicFlow, NoSolutionError, Setting
from rtse.quality.harmonics.sparse_bayes import Found, SparseBayes
from rtse.quality.harmonics.study import Study, StudySettings
from rtse.telemetry.points import Point

HarmonicMethod = Literal["l1", "wls"]
_MODEL_ERROR = 0.02  # of a reading: the loads' damping is not known
_PRIOR_ERROR = 0.3  # of a device's modelled current
_FEWEST_BUSES = 2  # with meters: one cannot place a source
_MOST_BAD = 0.25  # of the channels
_DRAWS = 48  # from the posterior: they give a sigma to about a tenth


class _Sensing(NamedTuple):
    emitters: Emitters
    circuits: list[Circuit]
    response: Complexes  # (order, channel, emitter)
    modelled: Complexes  # (order, emitter)
    alike: Complexes  # the same, if every load had one waveform


class HarmonicEstimator:
    """From the points that have an order. A channel is one voltage or current, at all of its orders.

    With a `study` the method is "wls" unless it is given, and otherwise "l1".
    """

    def __init__(
        self,
        network: Network,
        points: Sequence[Point],
        study: Study | None = None,
        method: HarmonicMethod | None = None,
    ) -> None:
        self._network, self._study, self._method = network, study, method or ("wls" if study else "l1")
        self._point: Ints = np.flatnonzero([point.order > 1 for point in points])
        if not self._point.size:
            raise bad_input("no point has an order above 1", "Give harmonic phasors their order, in that column")
        own = [points[k] for k in self._point.tolist()]
        self._ids = np.array([point.id for point in own], object)
        meters = self._meters = Meters(network, own, np.inf, harmonic=True)
        orders, self._order = np.unique([point.order for point in own], return_inverse=True)
        self.orders: Ints = np.append(1, orders)
        forms = meters.link[meters.link_ptr[meters.scales.row[:-1]]]
        # A second meter of the same thing at the same order is a channel of its own.
        places = list(zip(forms.tolist(), self._order.tolist(), strict=True))
        keys = [(place[0], places[:k].count(place)) for k, place in enumerate(places)]
        channels, first, self._channel = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        self._channel = self._channel.ravel()
        self._select, self._node = meters.select[channels[:, 0]], meters.node[first]
        self._devices = Devices(network, study or Study(StudySettings()), orders.tolist())
        self._flow = LoadFlow(self._devices.network, der=study.settings.der, controls=False) if study else None
        at_orders(network, tuple(self._devices.orders[1:].tolist()))  # now, while the file is as it was read
        self._sensings: LruCache[tuple[bytes, frozenset[object]], _Sensing] = LruCache(4)

    def has_readings(self, values: Complexes) -> bool:
        return bool(np.isfinite(values[self._point]).any())

    def _sense(self, topology: Topology) -> _Sensing:
        network, devices, wires = self._network, self._devices, self._network.conductors
        emitters, own = Emitters(topology, devices), np.searchsorted(devices.orders, self.orders[1:])
        every = circuits(network, topology, devices.orders.tolist(), emitters)
        response, modelled = [], np.zeros((own.size, emitters.owner.size), complex)
        for circuit in (every[k] for k in own):
            into_branches = topology.landing.T @ diagonal(wires.role == Role.BRANCH) @ circuit.current
            forms = self._select @ sp.vstack([circuit.voltage, circuit.current, into_branches], "csr")
            direct = self._select[:, topology.live.size : -topology.live.size] @ circuit.drawn
            response.append((circuit.injected.T @ circuit.factors.solve(forms.T.toarray(), "T")).T + direct.toarray())
        if self._flow and (base := operating_point(solve_on(self._flow, topology))):
            try:
                flow = HarmonicFlow(network, devices, base, "coupled")
                modelled = flow.solve(Setting(devices.emf, devices.count)).emitted[own]
            except NoSolutionError:  # the priors are then lacking, which the estimate says
                pass
        voltage, loads, alike = cold_state(topology)[: topology.live.size], emitters.load_legs, np.zeros_like(modelled)
        drawn = loads.y * (loads.across @ voltage)
        alike[:, emitters.loads] = np.abs(drawn) * np.exp(1j * np.outer(self.orders[1:], np.angle(drawn)))
        return _Sensing(emitters, [every[k] for k in own], np.array(response), modelled, alike)

    def estimate(self, values: Complexes, topology: Topology, fundamental: Complexes) -> HarmonicEstimate:
        """`values` has an entry for every point. `fundamental` has one a node, on this topology; NaN is unknown."""
        scales, read = self._meters.scales, values[self._point]
        with np.errstate(all="ignore"):
            read = read * scales.to_pu
            absurd = np.abs(read) > np.minimum(scales.limit_pu, 1e6)
        used = np.isfinite(read) & ~absurd & topology.live[self._meters.node]
        blank = HarmonicEstimate(
            "unobservable",
            self._method,
            self.orders,
            topology,
            tuple(self._ids[np.isnan(read)]),
            tuple(self._ids[absurd]),
        )
        if (count := np.unique(self._network.node_bus[self._meters.node[used]]).size) < _FEWEST_BUSES:
            return replace(blank, warnings=(f"too few meters: harmonics are read at {count} live buses",))
        key = topology.closed.tobytes(), frozenset[object](topology.taps.items())
        sensing = self._sensings.get(key, lambda: self._sense(Topology(self._network, topology.closed, topology.taps)))
        size = np.abs(np.where(used, read, 0))
        along = np.maximum(scales.sigma_pu, scales.sigma_share * size)
        variance = along**2 + scales.sigma_pu**2 + size**2 * (scales.sigma_angle_rad**2 + _MODEL_ERROR**2)
        weight, readings = np.zeros(sensing.response.shape[:2]), np.zeros(sensing.response.shape[:2], complex)
        weight[self._order[used], self._channel[used]] = variance[used] ** -0.5
        readings[self._order[used], self._channel[used]] = read[used]
        return self._explained(blank, sensing, (readings * weight).astype(complex), weight, fundamental)

    def _explained(
        self, blank: HarmonicEstimate, sensing: _Sensing, readings: Complexes, weight: Floats, fundamental: Complexes
    ) -> HarmonicEstimate:
        """The unknowns are the emitters; a factor each on `modelled` and `alike`, which turns it; and the errors."""
        emitters, (orders, channels), count = sensing.emitters, readings.shape, sensing.emitters.owner.size
        response = sensing.response * weight[..., None]
        # An order's share of a source is taken to go with the size of its readings.
        energy = np.square(np.abs(readings)).sum(axis=1) + channels
        seen = np.square(np.abs(response[..., : emitters.supplies.start])).sum(axis=(1, 2))
        scale = np.sqrt(energy / np.where(seen > 0, seen, np.inf))[:, None]
        errors = np.eye(channels) * (weight > 0)[..., None]
        patterns = np.stack([sensing.modelled, sensing.alike * scale], axis=2)
        whole: Complexes = np.concatenate([response * scale[:, None], response @ patterns, errors], axis=2)
        known, shared = np.zeros((orders, whole.shape[2])), np.zeros((2, whole.shape[2]))
        known[:, :count] = np.square(_PRIOR_ERROR * np.abs(sensing.modelled) / np.maximum(scale, 1e-100))
        known[:, count] = 1
        shared[0, :count], shared[1, count + 1] = emitters.rating_pu**2, 1  # every load and DER emits a little
        owners, group = np.unique(emitters.owner, return_inverse=True)
        evidence = SparseBayes(whole, readings, np.append(group, owners.size + np.arange(2 + channels)), known, shared)
        suspected = np.isin(owners, emitters.owner[emitters.supplies]) | (self._method == "l1")
        found, level = evidence.search(np.concatenate([suspected, [False, False], weight.any(axis=0)]))
        mean, draws = evidence.posterior(level, _DRAWS)
        both = np.concatenate([mean[..., None], draws], axis=2)
        emitted = both[:, :count] * scale[..., None] + patterns @ both[:, count : count + 2]

        bad = [cause.group[0] - owners.size - 2 for cause in found if cause.group[0] > owners.size]
        left = readings - (whole @ mean[..., None])[..., 0]
        blank = replace(blank, bad_data=(*blank.bad_data, *self._ids[np.isin(self._channel, bad)]))
        if (
            len(bad) > _MOST_BAD * weight.any(axis=0).sum()
            or np.square(np.abs(left)).sum() > 3 * (weight > 0).sum() + 15
        ):
            cause = "no sources fit the harmonic readings; check the meters' clocks, phases and units, and the statuses"
            return replace(blank, status="unexplained", bad_data=(), warnings=(cause,))
        topology = blank.topology
        voltage = np.array([circuit.voltages(j) for circuit, j in zip(sensing.circuits, emitted, strict=True)])
        voltage[:, topology.live & ~np.isin(topology.island, topology.island[self._node[weight.any(axis=0)]])] = np.nan
        voltage[~weight.any(axis=1)] = np.nan
        partial = bool(np.isnan(voltage).any() or np.isnan(fundamental).any())
        lacking = bool(self._study) and not sensing.modelled.any()
        sources = [self._source(c, owners, emitters, emitted[..., 0]) for c in found if c.group[0] < owners.size]
        return replace(
            blank,
            status="partial" if partial else "bad_data" if blank.bad_data else "ok",
            sources=tuple(sorted(sources, key=lambda source: -source.mva)),
            warnings=("the study gives no harmonic currents here, so there are no priors",) * lacking,
            voltage=np.vstack([fundamental, voltage[..., 0]]),
            errors=voltage[..., 1:],
        )

    def _source(self, cause: Found, owners: Ints, emitters: Emitters, emitted: Complexes) -> Source:
        """Its current is the sum over the places that it could be, on its worst phase."""
        listed = (cause.group < owners.size) & (cause.probability >= min(0.02, cause.probability[0]))
        places, network = owners[cause.group[listed]], self._network
        names, own = [emitters.names[k] for k in places], np.isin(emitters.owner, places)
        candidates = tuple(zip(names, cause.probability[listed].tolist(), strict=True))
        if places[0] in emitters.owner[emitters.supplies]:
            return Source(candidates, np.nan, np.inf)
        own[emitters.supplies] = False
        by_phase = emitted[:, own] @ (network.node_number[emitters.node[own], None] == np.arange(1, 4))
        current_pu = float(np.linalg.norm(by_phase, axis=0).max())
        base_a = base_currents_a(network, emitters.node[emitters.owner == places[0]][:1])[0]
        return Source(candidates, current_pu * float(base_a), current_pu * network.base_mva)
