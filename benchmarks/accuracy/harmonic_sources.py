"""Harmonic estimation on IEEE 123, against OpenDSS's harmonics mode."""

import time

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import shortest_path

import rtse
from rtse.estimation.measurements.places import phase_of
from rtse.network.topology import Topology
from rtse.network.zones import bus_edges
from rtse.quality.harmonics import indices
from rtse.quality.harmonics.estimator import HarmonicEstimator
from rtse_sim.truth.opendss import OpenDssGrid
from tests.networks import network_of, noisy, path_of

METERS = ("150", "8", "28", "40", "50", "57", "56", "61", "66", "79", "82", "91", "300", "450")
_DRIVE = {3: 25, 5: 60, 7: 40, 11: 15, 13: 10}  # percent, at most


def points_on(network: rtse.Network, currents: bool) -> list[rtse.Point]:
    """Each meter's voltages; and with `currents`, those of the line that feeds it."""
    places = [("v_phasor", f"bus.{bus}", node) for bus in METERS for node in network.bus_nodes[bus]]
    for bus in METERS * currents:
        feeding = (e for e in network.elements if e.straight and e.nodes[1, 0] in network.bus_nodes[bus])
        places += [("i_phasor", f"{e.name}:2", node) for e in list(feeding)[:1] for node in e.nodes[1]]
    return [
        rtse.Point(f"{at} {node} {order}", kind, at, phase_of(network, node), unit="pu", source="pq", order=order)
        for kind, at, node in places
        for order in _DRIVE
    ]


def _spectrum(rng: np.random.Generator, size: float, scatter_deg: float) -> list[tuple[int, float, float]]:
    return [
        (h, size * most * rng.uniform(0.4, 1), 180 + scatter_deg * rng.uniform(-1, 1)) for h, most in _DRIVE.items()
    ]


def unknown_sources(runs: int, background: float, currents: bool) -> dict[str, float]:
    """Three loads, drawn at random, become drives. The others may emit a little, and all are off their nominal."""
    network, grid, rng = network_of("ieee123"), OpenDssGrid(path_of("ieee123")), np.random.default_rng(7)
    points, services, loads = points_on(network, currents), indices.services_of(network), network.element_names
    loads = [name for name in loads if name.startswith("load.")]
    estimator, topology = HarmonicEstimator(network, points), Topology(network)
    unmetered = ~np.isin([name.partition(".")[0] for name in services.names], METERS)
    ends = [end.astype(np.int32) for end in bus_edges(network)[1:]]  # as SciPy 1.12 needs them
    hops = shortest_path(
        sp.csr_array((np.ones(ends[0].size), ends), (len(network.bus_names),) * 2), directed=False, unweighted=True
    )
    bus = {
        name: network.node_bus[e.nodes.max()] for name, e in zip(network.element_names, network.elements, strict=True)
    }
    # The fundamental is the nominal load flow's, and the taps are the model's: neither is told.
    fundamental, rows = rtse.LoadFlow(network).solve().voltage, []
    for _ in range(runs):
        drives = rng.choice(loads, 3, replace=False).tolist()
        for name in loads:
            grid.set_spectrum(name, _spectrum(rng, 1, 180) if name in drives else _spectrum(rng, background / 60, 60))
        grid.scale_loads(rng.uniform(0.7, 1.1) * (1 + 0.1 * rng.normal(size=grid.movable)))
        grid.solve()
        truth = [grid.voltages(), *(grid.voltages() for _ in grid.at_orders(list(_DRIVE)))]
        thd = indices.thd_percent(services.of(np.array([[v[name] for name in network.node_names] for v in truth])))
        values, started = noisy(grid, points, rng), time.perf_counter()
        found = estimator.estimate(values, topology, fundamental)
        seconds, error = time.perf_counter() - started, np.abs(found.thd_percent - thd)[unmetered]
        lists = [[name for name, _ in source.candidates] for source in found.sources]
        distance = np.reshape([[hops[bus[drive], bus[names[0]]] for names in lists] for drive in drives], (3, -1))
        rows.append(
            {
                "thd": thd[unmetered].mean(),
                "error": error.mean(),
                "worst": error.max(),
                "covered": np.mean(error <= 1.96 * found.thd_sigma_percent[unmetered]),
                "first": np.mean([any(drive == names[0] for names in lists) for drive in drives]),
                "listed": np.mean([any(drive in names for names in lists) for drive in drives]),
                "near": np.mean(distance.min(axis=1, initial=np.inf) <= 3),
                "false": sum(
                    not set(names) & set(drives) and distance[:, k].min() > 3 for k, names in enumerate(lists)
                ),
                "blamed": bool(found.bad_data),
                "seconds": seconds,
            }
        )
    return {key: float(np.mean([row[key] for row in rows])) for key in rows[0]}
