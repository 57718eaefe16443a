"""The three planners: against known minima, exhaustive search, full estimates and OpenDSS."""

import itertools
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import rtse
from benchmarks.accuracy.faults import ROWS, SIGMA, Feeder
from rtse.network.earthing import service_voltages
from rtse.network.topology import Topology
from rtse.placement.meters import Accuracy, CandidateLines, searched
from rtse.placement.plans import Constraints
from rtse.placement.pmu import place_pmus
from rtse.placement.pq import Request, place_pq
from rtse_sim.truth import open_grid
from tests.networks import network_of, noisy, path_of

_SIZES_KVA = np.array([15, 25, 37.5, 50, 75, 100, 167, 250, 333, 500, 750, 1000, 1500])


def pmus(name: str, zero_injection: bool, survive_loss: bool) -> str:
    started = time.perf_counter()
    plan = place_pmus(network_of(name), Constraints(), zero_injection, survive_loss)
    return f"{len(plan.sites)}, gap {plan.figures['gap']:.2%}, {time.perf_counter() - started:.0f} s"


def exhaustive(siting: CandidateLines, count: int) -> tuple[float, tuple[int, ...]]:
    return min(
        (siting.deviations.total_pu(own), own) for own in itertools.combinations(range(siting.lines.size), count)
    )


def _full_estimates_s(siting: CandidateLines, name: str, plans: int) -> float:
    """Of random plans, on readings that were made beforehand."""
    grid, rng, taken_s = open_grid(path_of(name)), np.random.default_rng(0), 0.0
    for _ in range(plans):
        points = [*siting.head, *(p for k in rng.choice(siting.lines.size, 3, False) for p in siting.candidates[k])]
        values, started = grid.measure(points).values, time.perf_counter()
        rtse.Estimator(network_of(name), points, correct_topology=False).estimate(values).vm_sigma_pu.sum()
        taken_s += time.perf_counter() - started
    return taken_s


def searches() -> Iterator[tuple[object, ...]]:
    """Each search is timed from the network, with its factorisation. MVMO's figures are the mean of ten seeds."""
    for name, count in (("ieee37", 3), ("ieee123", 5), ("ckt7", 5)):
        network = network_of(name)
        siting = CandidateLines(network, Constraints(), Accuracy())
        before_pu = siting.deviations.total_pu([])
        yield name, 0, "the head meter alone", f"{before_pu:.4f}", "", "", ""
        for search in ("exchange", "mvmo"):
            started, seeds = time.perf_counter(), range(10 if search == "mvmo" else 1)
            plans = [
                searched(CandidateLines(network, Constraints(), Accuracy()), Constraints(seed=k), count, search=search)
                for k in seeds
            ]
            total_pu = np.mean([plan.figures["steps"][-1]["sum_sigma_pu"] for plan in plans])
            taken_s, sites = (time.perf_counter() - started) / len(seeds), " ".join(plans[0].sites) * (len(seeds) == 1)
            yield name, count, search, f"{total_pu:.4f}", f"{1 - total_pu / before_pu:.1%}", f"{taken_s:.2f}", sites
        if name == "ieee37":
            total_pu, best = exhaustive(siting, count)
            sites = " ".join(network.element_names[siting.lines[list(best)]])
            yield name, count, "exhaustive", f"{total_pu:.4f}", f"{1 - total_pu / before_pu:.1%}", "", sites
            yield name, count, "500 full estimates", "", "", f"{_full_estimates_s(siting, name, 500):.1f}", ""


def allocation_errors(runs: int) -> Iterator[tuple[object, ...]]:
    """The mean error of a load's active power on IEEE 37, by its first phase.

    The thesis's kVA and kWh are not published. Here a transformer is the next size above its load at 50 to 90%, and a
    load factor is 35 to 65%.
    """
    rng, grid = np.random.default_rng(4), open_grid(path_of("ieee37"))
    loads = [(load.Name, load.kW, np.hypot(load.kW, load.kvar)) for load in grid.circuit.Loads]
    powers = [rtse.Point(name, "p", f"load.{name}:1", unit="kW") for name, _, _ in loads]
    errors: dict[tuple[str, int], list[np.ndarray]] = {}
    plan = searched(siting := CandidateLines(network_of("ieee37"), Constraints(), Accuracy()), Constraints(), 3)
    true_kw = grid.measure(powers).values.real
    for _ in range(runs):
        edits = [
            f"edit load.{name} xfkva={_SIZES_KVA[np.searchsorted(_SIZES_KVA, kva / rng.uniform(0.5, 0.9))]} "
            f"kwh={720 * kw * rng.uniform(0.35, 0.65)} kw={kw} kvar={np.sqrt(kva**2 - kw**2)}"
            for name, kw, kva in loads
        ]
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "a.dss").write_text("\n".join([f'redirect "{path_of("ieee37")}"', *edits]))
            network = rtse.load_network(Path(folder, "a.dss"))
        wires, own = network.conductors, [network.element_index[f"load.{name}"] for name, _, _ in loads]
        for (meters, points), basis in itertools.product(((1, siting.head), (4, plan.points)), ("kva", "kwh")):
            result = rtse.Estimator(network, points, allocation=basis, correct_topology=False).estimate(
                noisy(grid, points, rng)
            )
            topology, state = result._model.topology, result._fit.state
            drawn_kw = 1000 * np.bincount(
                wires.element, (state[wires.node] * (topology.current @ state).conj()).real * (wires.node >= 0)
            )
            errors.setdefault((basis, meters), []).append(np.abs(drawn_kw[own] / true_kw - 1))
    phase = network.node_number[wires.node[wires.first[own]]]
    for (basis, meters), found in sorted(errors.items()):
        yield basis, meters, *(f"{100 * np.mean(found, axis=0)[phase == number].mean():.1f}" for number in (1, 2, 3))


def monte_carlo(runs: int, name: str = "ieee123", count: int = 4) -> tuple[np.ndarray, np.ndarray]:
    """The plan's predicted sigmas, and the estimator's RMS errors against OpenDSS, with the taps held.

    Each load is 20% off, on a level of its phase that is 20% off, as the planner takes them to be.
    """
    network, grid, rng = network_of(name), open_grid(path_of(name)), np.random.default_rng(6)
    plan = searched(siting := CandidateLines(network, Constraints(), Accuracy()), Constraints(), count)
    predicted = siting.deviations.sigmas_pu(
        [network.element_names[siting.lines].tolist().index(site) for site in plan.sites]
    )
    grid.circuit.Solution.ControlMode = -1
    estimator, errors = rtse.Estimator(network, plan.points, correct_topology=False), []
    phase = [network.node_number[e.nodes[0, 0]] - 1 for e in network.elements if e.name.startswith("load.")]
    one, other, nominal_pu = service_voltages(network)
    for _ in range(runs):
        grid.scale_loads(1 + 0.2 * rng.normal(size=3)[phase] + 0.2 * rng.normal(size=grid.movable))
        grid.solve()
        truth, found = grid.voltages(), estimator.estimate(noisy(grid, plan.points, rng)).voltage
        both = np.pad([found, [truth[node] for node in network.node_names]], ((0, 0), (0, 1)))
        errors.append(np.subtract(*np.abs(both[:, one] - both[:, other])) / nominal_pu)
    return predicted, np.sqrt(np.mean(np.square(errors), axis=0))


def pq_plans(name: str, faults: int, estimated: int, refine: bool = True) -> Iterator[tuple[object, ...]]:
    """On fresh faults in OpenDSS, with the meters' errors. An event is a sag, or a swell, at any primary node."""
    row, feeder = ROWS[name], Feeder(ROWS[name])
    network, published, rng = feeder.network, row.meters.split(), np.random.default_rng(3)
    plans = {"published" if name != "ckt7" else "by branch length": published}
    for label, refining in {"rtse": False, "rtse, refined": True}.items() if refine else [("rtse", False)]:
        request = Request([(1.0, Topology(network))], row.ohms, most=len(published), refine=refining)
        plans[label] = place_pq(network, Constraints(), request).sites
    trials = [trial for _, trial in zip(range(faults), feeder.trials(seed=21), strict=False)]
    voltage = np.array([trial.voltage for trial in trials])
    read = voltage * np.exp(SIGMA * rng.normal(size=(faults, 2 * voltage.shape[1])).view(complex))
    primary = np.flatnonzero((network.bus_base_kv[network.node_bus] > 1) & (network.node_vm_pu > 0.5))
    sags, swells = (np.abs(voltage[:, primary]) < 0.9).sum(axis=1), (np.abs(voltage[:, primary]) > 1.1).any(axis=1)
    for label, sites in plans.items():
        feeder.metered = [node for bus in sites for node in network.bus_nodes[bus]]
        seen, estimator = np.abs(read[:, feeder.metered]), rtse.SagEstimator(network, feeder.points(angles=True))
        low, high = (seen < 0.9).any(axis=1), (seen > 1.1).any(axis=1)
        errors = [
            np.abs(estimator.estimate(np.append(read[k, feeder.metered], trials[k].taps)).vm_pu - trials[k].vm_pu)[
                primary
            ]
            for k in np.flatnonzero(sags)[:estimated]
        ]
        exactly = (np.abs(voltage[sags > 0][:, feeder.metered]) < 0.9).any(axis=1).mean()
        shares = exactly, low[sags > 0].mean(), sags[low].sum() / sags.sum(), high[swells].mean()
        yield (
            label,
            len(sites),
            *(f"{share:.2%}" for share in shares),
            f"{100 * np.nanmean(errors):.3f}",
            " ".join(sites),
        )
