"""Generated unbalanced radial feeders. rtse reads them as OpenDSS files; the truth is the peer's load flow."""

import tempfile
from pathlib import Path

import numpy as np
from power_grid_model import MeasuredTerminalType, PowerGridModel

import rtse
from benchmarks.speed.case import LOAD_STEP, SWITCHES, Case, Window
from benchmarks.speed.peer import Components, Peer

_KV, _BASE_VA = 12.47, 1e6
_BASE_V = 1000 * _KV / np.sqrt(3)
_OHM_A_KM = {"r1": 0.19, "x1": 0.39, "r0": 0.49, "x0": 1.2}
_FEEDER_VA = 6e6
_METERED_EVERY = 5


class Feeder:
    """Bus 0 is the source, and line k feeds bus k + 1. Seven buses in ten carry a load, which differs by phase.

    Every load's power is metered to 1%, and every fifth bus's voltage and line's flow. With `phasors` the voltages
    have angles, without which the peer often fails to converge.
    """

    def __init__(self, buses: int, phasors: bool) -> None:
        rng = self._rng = np.random.default_rng(buses)
        self._phasors = phasors
        fed = np.arange(1, buses)
        self.parent = np.where(rng.random(fed.size) < 0.8, fed - 1, rng.integers(0, fed))
        self.length_km = rng.uniform(0.04, 0.2, fed.size)
        self.loaded = fed[(rng.random(fed.size) < 0.7) | ~np.isin(fed, self.parent)]
        size = rng.uniform(0.2, 1.8, (self.loaded.size, 3)) * [1.15, 1.0, 0.85]
        self.load_va = size * np.exp(1j * rng.uniform(0.15, 0.5, size.shape)) * _FEEDER_VA / size.sum()
        self.metered = np.arange(0, fed.size, _METERED_EVERY)  # buses, and lines
        self.switches = rng.choice(np.arange(buses // 10, fed.size), SWITCHES, replace=False)
        self._flow = PowerGridModel(self._components().tables)
        nominal = np.abs(self._solved(self.load_va, None).values)[: -self.switches.size]
        voltages = 3 * self.metered.size
        power = np.repeat(np.hypot(nominal[voltages::2], nominal[voltages + 1 :: 2]), 2)
        self.sigma_pu = np.concatenate([np.full(voltages, 0.004), 0.01 * power, np.zeros(self.switches.size)])

    def write(self, folder: Path) -> Path:
        code = " ".join(f"{name}={ohm}" for name, ohm in _OHM_A_KM.items())
        script = [
            f"new circuit.radial bus1=b0 basekv={_KV} pu=1.03 mvasc3=1e5 mvasc1=1e5",
            f"new linecode.overhead nphases=3 {code} c1=0 c0=0 units=km",
        ]
        for k, (parent, km) in enumerate(zip(self.parent, self.length_km, strict=True)):
            script.append(f"new line.l{k} bus1=b{parent} bus2=b{k + 1} linecode=overhead length={km} units=km")
        for bus, phases in zip(self.loaded, self.load_va / 1000, strict=True):
            for number, kva in enumerate(phases, 1):
                size = f"kv={_BASE_V / 1000} kw={kva.real} kvar={kva.imag}"
                script.append(f"new load.b{bus}_{number} bus1=b{bus}.{number} phases=1 {size}")
        path = folder / "radial.dss"
        path.write_text("\n".join([*script, f"set voltagebases=[{_KV}]", "calcvoltagebases"]))
        return path

    def points(self) -> list[rtse.Point]:
        powers = [*(f"bus.b{bus}" for bus in self.loaded), *(f"line.l{k}:1" for k in self.metered)]
        voltage, sigma_deg = ("v_phasor", float(np.degrees(self.sigma_pu[0]))) if self._phasors else ("v", None)
        places = [(voltage, f"bus.b{bus}", phase) for bus in self.metered for phase in "abc"]
        places += [(kind, at, phase) for at in powers for phase in "abc" for kind in "pq"]
        points = [
            rtse.Point(" ".join(place), *place, sigma, sigma_deg if place[0] == voltage else None, "pu")
            for place, sigma in zip(places, self.sigma_pu.tolist(), strict=False)
        ]
        return points + [rtse.Point(f"status {k}", "status", f"line.l{k}") for k in self.switches]

    def window(self, opened: int | None = None) -> Window:
        self.load_va = self.load_va * (1 + LOAD_STEP * self._rng.normal(size=self.load_va.shape))
        values, truth = self._solved(self.load_va, opened)
        noise = self.sigma_pu * self._rng.normal(size=(2, values.size))
        noise[1, 3 * self.metered.size * self._phasors :] = 0
        return Window(values + noise[0] + 1j * noise[1], truth)

    def _solved(self, load_va: np.ndarray, opened: int | None) -> Window:
        closed = (np.arange(self.parent.size) != opened).astype(np.int8)
        load = {"p_specified": load_va.real.copy(), "q_specified": load_va.imag.copy()}
        self._flow.update(update_data={"asym_load": load, "line": {"from_status": closed, "to_status": closed}})
        found = self._flow.calculate_power_flow(symmetric=False, error_tolerance=1e-11)
        node, load, line = found["node"], found["asym_load"], found["line"][self.metered]
        power_va = np.concatenate([-load["p"] - 1j * load["q"], line["p_from"] + 1j * line["q_from"]])
        voltage = node["u_pu"] * np.exp(1j * (node["u_angle"] - node["u_angle"][0, 0]))
        read = (voltage if self._phasors else node["u_pu"])[self.metered]
        parts = read, power_va.view(float) / _BASE_VA, closed[self.switches]
        return Window(np.concatenate([part.ravel() for part in parts]) + 0j, voltage.ravel())

    def _components(self) -> Components:
        model, lines = Components(), self.parent.size
        model.add("node", lines + 1, u_rated=1000 * _KV)
        ohms = {name: ohm * self.length_km for name, ohm in _OHM_A_KM.items()}
        ends = {"from_node": self.parent, "to_node": 1 + np.arange(lines), "from_status": 1, "to_status": 1}
        model.add("line", lines, **ends, **ohms, c1=0, c0=0, tan1=0, tan0=0)
        model.add("source", 1, node=0, status=1, u_ref=1.03, sk=1e11)
        model.add("asym_load", self.loaded.size, node=self.loaded, status=1, type=0, p_specified=0, q_specified=0)
        return model

    def peer(self) -> Peer:
        model = self._components()
        v = np.arange(3 * self.metered.size).reshape(-1, 3)
        p = np.arange(v.size, self.sigma_pu.size - self.switches.size, 2).reshape(-1, 3)
        model.add("asym_voltage_sensor", len(v), measured_object=self.metered, u_sigma=self.sigma_pu[0] * _BASE_V)
        model.add(
            "asym_power_sensor",
            len(p),
            measured_object=np.concatenate([self.loaded, model.tables["line"]["id"][self.metered]]),
            measured_terminal_type=np.repeat(
                [MeasuredTerminalType.node, MeasuredTerminalType.branch_from], [self.loaded.size, self.metered.size]
            ),
            p_sigma=self.sigma_pu[p] * _BASE_VA,
            q_sigma=self.sigma_pu[p + 1] * _BASE_VA,
        )
        return Peer(model, v, p, _BASE_V, _BASE_VA, slack=0)


def feeder_case(buses: int, windows: int, phasors: bool) -> Case:
    feeder = Feeder(buses, phasors)
    with tempfile.TemporaryDirectory() as folder:
        network = rtse.load_network(feeder.write(Path(folder)))
    steady = [feeder.window() for _ in range(windows + 1)]
    switched = [feeder.window(line) for line in feeder.switches]
    name = f"{buses:,} buses, {'phasors' if phasors else 'magnitudes'}"
    return Case(name, network, feeder.points(), steady, switched, feeder.peer)
