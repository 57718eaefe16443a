"""PowSyBl's lines, switches, shunts and transformers."""

from typing import Any

import numpy as np

from rtse.arrays import Floats
from rtse.network.readers.balanced import Pi
from rtse.network.readers.powsybl.prepared import element_name, key_of
from rtse.network.readers.powsybl.source import Row, Source
from rtse.network.taps import TapChanger, shunt_steps, tap_changer

_SIDES = {"1": "ONE", "2": "TWO", "3": "THREE"}


def _grouped(table: Any) -> dict[str, Any]:
    """The steps of each element, in their order, which is not PowSyBl's."""
    return dict(list(table.sort_index().groupby(level=0))) if len(table) else {}


class Branches:
    def __init__(self, source: Source) -> None:
        self._source, self._built, network = source, source.built, source.network
        self._steps = _grouped(network.get_ratio_tap_changer_steps(all_attributes=True))
        self._changers = {(name, row["side"]): row for name, row in source.rows("ratio_tap_changers")}
        limits = network.get_operational_limits().reset_index()
        limits = limits[(limits["type"] == "CURRENT") & (limits["acceptable_duration"] == -1)]  # the permanent ones
        self._limits_a = dict(zip(zip(limits["element_id"], limits["side"], strict=True), limits["value"], strict=True))
        self.boundaries: dict[str, int] = {}  # the far bus of each boundary line

    def add(self) -> None:
        source = self._source
        self._lines()
        for name, row in source.rows("switches"):
            closed = not row["open"] and key_of(name) not in source.case.out_of_service
            self._built.branch(
                element_name("switch", name), [source.bus(row, end) for end in "12"], [closed] * 2, Pi(0)
            )
        self._shunts()
        lags_deg = self._lags_deg()
        for name, row in source.rows("2_windings_transformers"):
            lead_deg = lags_deg.get(f"{key_of(name)}_2", 0) - lags_deg.get(f"{key_of(name)}_1", 0)
            self._winding(name, row, "", source.bus(row, "2"), source.kv(row, "2"), lead_deg)
        for name, row in source.rows("3_windings_transformers"):
            star = self._built.bus(f"{name.replace(' ', '')}_star", row["rated_u0"])
            for leg in "123":
                self._winding(name, row, leg, star, row["rated_u0"], -lags_deg.get(f"{key_of(name)}_{leg}", 0))

    def _rated_a(self, name: str, *sides: str) -> list[float]:
        return [self._limits_a.get((name, _SIDES.get(side, side)), 0.0) for side in sides]

    def _lines(self) -> None:
        source, built = self._source, self._built
        for name, row in source.rows("lines"):
            ohm, (buses, closed) = (
                source.base_ohm(source.kv(row, "2")),
                zip(*(source.place(row, end) for end in "12"), strict=True),
            )
            one, other = (complex(row[f"g{end}"], row[f"b{end}"]) * ohm for end in "12")
            pi = Pi(complex(row["r"], row["x"]) / ohm, (one, other), source.kv(row, "2") / source.kv(row, "1"))
            built.branch(element_name("line", name), buses, closed, pi, rated_a=self._rated_a(name, *"12"))
        far_ends: dict[str, tuple[int, float]] = {}
        for name, row in source.rows("boundary_lines"):
            kv, key = source.kv(row), row["tie_line_id"] or name
            if key not in far_ends:
                far_ends[key] = built.bus(f"{key}_boundary", kv), kv
            self.boundaries[name], far_kv = far_ends[key]  # the halves of a tie line may differ in nominal voltage
            ohm, buses = source.base_ohm(far_kv), (source.bus(row), self.boundaries[name])
            pi = Pi(complex(row["r"], row["x"]) / ohm, (complex(row["g"], row["b"]) * ohm, 0), far_kv / kv)
            rated_a = self._rated_a(name, "NONE", "")
            built.branch(element_name("line", name), buses, [source.closed(row), True], pi, rated_a=rated_a)

    def _shunts(self) -> None:
        source = self._source
        linear = source.network.get_linear_shunt_compensator_sections().to_dict("index")
        tabled = _grouped(source.network.get_non_linear_shunt_compensator_sections())
        for name, row in source.rows("shunt_compensators"):
            ohm, position, lowest = source.base_ohm(source.kv(row)), row["section_count"], 0
            y_pu = complex(row["g"], row["b"]) * ohm
            if key_of(name) in source.case.shunt_steps_mvar:
                lowest, mvar = source.case.shunt_steps_mvar[key_of(name)]
                steps_pu = 1j * np.array(mvar) / source.built.base_mva
                position = round(lowest + np.interp(y_pu.imag, steps_pu.imag, np.arange(len(mvar))), 6)
            elif name in linear:
                own = linear[name]
                steps_pu = (
                    np.arange(row["max_section_count"] + 1) * complex(own["g_per_section"], own["b_per_section"]) * ohm
                )
            else:
                steps_pu = np.append(0, tabled[name]["g"] + 1j * tabled[name]["b"]) * ohm
            steps = shunt_steps(position, lowest, steps_pu.tolist())
            self._built.shunt(element_name("shunt", name), *source.place(row), y_pu, steps)

    def _lags_deg(self) -> dict[str, float]:
        """Programs differ in whether they turn the angles by the vector groups, so the stored solution decides."""
        source, lags_deg, agreement = self._source, self._source.case.lags_deg, 0.0
        turning = []
        for windings in "23" if lags_deg else ():
            for name, row in source.rows(f"{windings}_windings_transformers"):
                for end in "23"[: int(windings) - 1]:
                    lag_deg = lags_deg.get(f"{key_of(name)}_{end}", 0) - lags_deg.get(f"{key_of(name)}_1", 0)
                    stored_deg = source.stored(row, "1")[1] - source.stored(row, end)[1]
                    agreement += np.nan_to_num(np.diff(np.cos(np.radians([stored_deg, stored_deg - lag_deg])))[0])
                    turning += [element_name("transformer", name)] * bool(lag_deg)
        if agreement <= 0:
            words = "No stored solution shows the phase shifts of these vector groups, so the angles leave them out"
            self._built.warn(words, turning)
        return lags_deg if agreement > 0 else {}

    def _taps(self, name: str, side: str) -> dict[int, TapChanger | None]:
        """Only where the steps change nothing but the ratio of one winding."""
        if (changer := self._changers.get((name, side))) is None:
            return {}
        steps = self._steps[name][self._steps[name]["side"] == side] if side else self._steps[name]
        rho, size = steps["rho"].to_numpy(), 1 + steps["x"].to_numpy() / 100
        # PowSyBl refers a tap on the far winding to the near one, by scaling the impedance.
        for terminal, ratios, impedance in ((0, 1 / rho, size), (1, rho, size / rho**2)):
            if np.ptp(impedance) < 1e-6:
                return {terminal: self._changer(ratios, int(changer["tap"] - changer["low_tap"]))}
        return {}

    def _changer(self, ratios: Floats, now: int) -> TapChanger | None:
        position: float = now
        if self._source.case.is_psse and ratios.size > 2 and np.ptp(np.diff(ratios)) > 1e-6:
            # A stored ratio that lies between two steps, or beyond them, has been made a step of its own.
            stored, ratios = ratios[now], np.delete(ratios, now)
            if np.ptp(np.diff(ratios)) > 1e-6 or ratios[1] == ratios[0]:
                return None
            position = (stored - ratios[0]) / (ratios[1] - ratios[0])
        neutral = int(np.abs(ratios - 1).argmin())
        return tap_changer(position - neutral, -neutral, ratios.tolist())

    def _winding(self, name: str, row: Row, leg: str, far: int, far_kv: float, lead_deg: float) -> None:
        """`leg` is empty for a transformer of two windings. The near bus leads the far one by the vector group."""
        source, near, ohm = self._source, leg or "1", self._source.base_ohm(far_kv)
        r, x, g, b = (row[f"{part}{leg}_at_current_tap"] for part in "rxgb")
        turn = np.exp(1j * np.radians(lead_deg - row[f"alpha{leg}"]))
        pi = Pi(
            complex(r, x) / ohm, (complex(g, b) * ohm, 0), turn * far_kv / (source.kv(row, near) * row[f"rho{leg}"])
        )
        ends = [source.bus(row, near), far], [source.closed(row, near), bool(leg) or source.closed(row, "2")]
        label, taps = (
            element_name("transformer", name) + (f"_{leg}" if leg else ""),
            self._taps(name, _SIDES.get(leg, "")),
        )
        self._built.branch(label, *ends, pi, taps, self._rated_a(name, near, "" if leg else "2"))
