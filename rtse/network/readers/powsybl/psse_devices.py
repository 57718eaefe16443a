"""The arithmetic of those PSS/E devices that PowSyBl leaves out or only guesses at."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

_MOST_COMBINATIONS = 10_000  # of a switched shunt's blocks
_BRIDGE = 3 * math.sqrt(2) / math.pi  # a six-pulse bridge's DC voltage with no load, over its AC voltage
USUAL_MACHINE = complex(1, 0.54)  # a power factor of 0.88


def dc_link_mva(link: Sequence[float], ends: Sequence[Sequence[float]], vm_pu: Sequence[float]) -> tuple[complex, ...]:
    """What the rectifier and the inverter of a two-terminal link draw. Raises ValueError if it cannot run.

    `link` is MDC, RDC, SETVL, VSCHD, VCMOD and RCOMP, and each of `ends` is NB, ANMX, ANMN, RC, XC, EBAS, TR and TAP.
    """
    mode, line_ohm, demand, scheduled_kv, _, compounding_ohm = link
    if not mode or not demand:
        return 0j, 0j
    # The power is that at the rectifier, or at the inverter if it is negative.
    ohm, demand = (line_ohm if demand > 0 else 0) - compounding_ohm, abs(demand)
    current_ka = (
        demand / 1000 if mode == 2 else 2 * demand / (scheduled_kv + math.sqrt(scheduled_kv**2 + 4 * ohm * demand))
    )
    inverter_kv, drawn = scheduled_kv - compounding_ohm * current_ka, []
    for sign, dc_kv, end, own_pu in zip(
        (1, -1), (inverter_kv + line_ohm * current_ka, inverter_kv), ends, vm_pu, strict=True
    ):
        bridges, *limits_deg, r_ohm, x_ohm, base_kv, ratio, tap = end
        inner_kv = dc_kv + sign * 2 * bridges * r_ohm * current_ka
        drop_kv = 3 / math.pi * bridges * x_ohm * current_ka
        # The converter's tap would move to keep the firing angle within its limits.
        cosine = (inner_kv + drop_kv) / (_BRIDGE * bridges * base_kv * own_pu * ratio / tap)
        firing = float(np.clip(math.acos(min(cosine, 1)), *np.radians(sorted(limits_deg))))
        ending = math.acos(math.cos(firing) * (inner_kv - drop_kv) / (inner_kv + drop_kv))
        tangent = math.tan(firing)
        if ending > firing + 1e-6:
            tangent = 2 * (ending - firing) + math.sin(2 * firing) - math.sin(2 * ending)
            tangent /= math.cos(2 * firing) - math.cos(2 * ending)
        drawn.append(inner_kv * current_ka * complex(sign, tangent))
    return tuple(drawn)


def induction_machine_pu(
    power_pu: float, is_mechanical: bool, circuit: Sequence[float], vm_pu: float
) -> complex | None:
    """What it draws, on its own base, at the least slip that gives this power. None if there is none.

    `circuit` is RA, XA, XM, R1, X1, R2, X2 and X3. The second cage is absent if its impedance is 0 or 999.
    """
    r_stator, x_stator, x_magnetizing, r_first, x_first, r_second, x_second, x_mutual = circuit
    if not 0 < r_first < 999 or not x_magnetizing > 0:
        return None
    slip = math.copysign(1, power_pu) * np.geomspace(1e-9, 1, 4000)
    y_cages = 1 / (r_first / slip + 1j * x_first)
    if 0 < r_second < 999:
        y_cages += 1 / (r_second / slip + 1j * x_second)
    z_gap = 1 / (1 / (1j * x_mutual + 1 / y_cages) - 1j / x_magnetizing)
    current = vm_pu / (complex(r_stator, x_stator) + z_gap)
    drawn = vm_pu * current.conj()
    given = (np.abs(current) ** 2 * z_gap.real * (1 - slip) if is_mechanical else drawn.real) * np.sign(slip)
    stable = slice(int(np.argmax(np.append(np.diff(given), -1) < -1e-12)) + 1)
    if abs(power_pu) > given[stable][-1]:
        return None
    return complex(np.interp(abs(power_pu), given[stable], drawn[stable]))


def shunt_steps_mvar(blocks: Sequence[tuple[int, float]], in_any_order: bool) -> tuple[int, list[float]]:
    """A switched shunt's lowest step, and its Mvar at each. Step 0 has nothing in, and reactors count down from it."""
    if in_any_order and math.prod(count + 1 for count, _ in blocks) < _MOST_COMBINATIONS:
        each = [[k * mvar for k in range(count + 1)] for count, mvar in blocks]
        totals = sorted({round(sum(own), 9) for own in itertools.product(*each)})
    else:
        steps = [mvar for count, mvar in blocks for _ in range(count)]
        reactors, capacitors = (itertools.accumulate([own for own in steps if own * sign > 0]) for sign in (-1, 1))
        totals = sorted([*reactors, 0, *capacitors])
    return -totals.index(0), totals
