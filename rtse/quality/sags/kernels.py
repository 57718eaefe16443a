"""For each supposed fault, the position and resistance that best fit the meters."""

from typing import NamedTuple

import numpy as np

from rtse.arrays import Complexes, Floats, Ints
from rtse.numerics.jit import kernel
from rtse.quality.sags.short_circuit import Paths

_STEP = 1e-5  # of the finite differences, in parameters that run from 0 to 1


class Rows(NamedTuple):
    """A magnitude is one row, with no direction. A phasor is two: its parts along two directions.

    The misfit of weighted residuals r is |r|^2 - |excused @ r|^2, which is what the uncertain levels cannot explain.
    """

    meter: Ints
    direction: Complexes
    target: Floats
    weight: Floats
    excused: Floats


class Faults(NamedTuple):
    """One entry a supposed fault, which lies between `low` and `high` on its line."""

    line: Ints
    shape: Ints
    log_prior: Floats  # of the whole line, with this shape
    low: Floats
    high: Floats
    x: Floats
    resistance_pu: Floats  # negative where there is no first guess


class Fits(NamedTuple):
    misfit: Floats
    log_evidence: Floats
    current: Complexes  # (fault, port)
    excused: Floats  # (fault, level)


@kernel
def _loop_currents(
    size: int, x: float, resistance: float, z: Complexes, drive: Complexes, paths: Floats, work: Complexes
) -> None:
    """Leaves them in the last column of `work`."""
    for i in range(size):
        work[i, 3] = drive[0, i] + x * (drive[1, i] - drive[0, i])
        for j in range(size):
            work[i, j] = z[0, i, j] + x * (z[1, i, j] + x * z[2, i, j]) + resistance * paths[i, j]
    for i in range(size):
        pivot = work[i, i].conjugate() * (1 / (work[i, i].real ** 2 + work[i, i].imag ** 2 + 1e-40))
        for j in range(i, 4):
            work[i, j] *= pivot
        for other in range(size):
            if other != i:
                share = work[other, i]
                for j in range(i, 4):
                    work[other, j] -= share * work[i, j]


@kernel
def _residuals(size: int, x: float, work: Complexes, fall: Complexes, idle: Complexes, rows: Rows, out: Floats) -> None:
    """The weighted residuals, and after them their excused parts."""
    count = rows.meter.size
    for row in range(count):
        meter = rows.meter[row]
        v = idle[meter]
        for i in range(size):
            v -= (fall[0, i, meter] * (1 - x) + fall[1, i, meter] * x) * work[i, 3]
        along = rows.direction[row]
        read = np.sqrt(v.real**2 + v.imag**2) if along == 0 else v.real * along.real + v.imag * along.imag
        out[row] = (rows.target[row] - read) * rows.weight[row]
    for level in range(rows.excused.shape[0]):
        total = 0.0
        for row in range(count):
            total += rows.excused[level, row] * out[row]
        out[count + level] = total


@kernel
def _product(one: Floats, other: Floats, count: int) -> float:
    total = 0.0
    for k in range(count):
        total += one[k] * other[k]
    for k in range(count, one.size):
        total -= one[k] * other[k]
    return total


@kernel
def _in_loops(
    ports: Ints,
    thevenin: Complexes,
    loops: Floats,
    transfer: Complexes,
    voltage: Complexes,
    z: Complexes,
    drive: Complexes,
    fall: Complexes,
) -> None:
    """Fill the fault's loop impedances, the voltages that drive its loops, and the meters' fall for their currents."""
    z[:], drive[:], fall[:] = 0, 0, 0
    for i in range(3):
        for p in range(3):
            if loops[i, p] == 0:
                continue
            for end in range(2):
                phase, back = ports[end, p, 0], ports[end, p, 1]
                drive[end, i] += loops[i, p] * (voltage[phase] - voltage[back])
                for meter in range(transfer.shape[1]):
                    fall[end, i, meter] += loops[i, p] * (transfer[phase, meter] - transfer[back, meter])
            for j in range(3):
                for q in range(3):
                    for power in range(3):
                        z[power, i, j] += loops[i, p] * loops[j, q] * thevenin[power, p, q]


@kernel
def fit_faults(
    lines: Paths,
    shapes: tuple[Ints, Floats, Floats],
    transfer: Complexes,
    voltage: Complexes,
    idle: Complexes,
    rows: Rows,
    faults: Faults,
    out: Fits,
) -> None:
    """Gauss-Newton in x and s = R / (R + |Z|), in which the voltages are nearly linear. Updates `faults` too.

    `voltage` and `idle` are the nodes' and the meters' without the fault. The evidence is Laplace's approximation.
    """
    count, length = rows.meter.size, rows.meter.size + rows.excused.shape[0]
    z, drive, work = (
        np.zeros((3, 3, 3), np.complex128),
        np.zeros((2, 3), np.complex128),
        np.zeros((3, 4), np.complex128),
    )
    fall = np.zeros((2, 3, idle.size), np.complex128)
    r, by_x, by_s = np.zeros(length), np.zeros(length), np.zeros(length)
    least = np.inf
    for f in range(faults.line.size):
        line, shape, low, high = faults.line[f], faults.shape[f], faults.low[f], faults.high[f]
        size, loops, paths = shapes[0][shape], shapes[1][shape], shapes[2][shape]
        _in_loops(lines.ports[line], lines.thevenin_pu[line], loops, transfer, voltage, z, drive, fall)
        scale = abs(z[0, 0, 0] + z[1, 0, 0] / 2 + z[2, 0, 0] / 4) / paths[0, 0] + 1e-9
        scale = min(max(scale, 1e-3 * lines.small_pu[line]), lines.most_pu[line])
        top = lines.most_pu[line] / (lines.most_pu[line] + scale)
        step = min(_STEP, (1 - top) / 2)
        x, resistance = min(max(faults.x[f], low), high), faults.resistance_pu[f]
        s = 0.5 if resistance < 0 else min(resistance / (resistance + scale), top)
        misfit, dx, ds, xx, xs, ss = np.inf, 0.0, 0.0, 1.0, 0.0, 1.0
        for _ in range(30):
            x_new, s_new = min(max(x + dx, low), high), min(max(s + ds, 0.0), top)
            _loop_currents(size, x_new, scale * s_new / (1 - s_new), z, drive, paths, work)
            _residuals(size, x_new, work, fall, idle, rows, r)
            gain = misfit - _product(r, r, count)
            enough = 0.01 + (0.02 * (misfit - least) if least < misfit < np.inf else 0.0)
            if not gain > 0:
                if not gain < -enough:
                    break
                dx, ds = dx / 3, ds / 3
                continue
            x, s, misfit = x_new, s_new, _product(r, r, count)
            out.excused[f] = r[count:]
            for p in range(3):
                out.current[f, p] = 0
                for i in range(size):
                    out.current[f, p] += loops[i, p] * work[i, 3]
            if gain < enough:
                break
            _loop_currents(size, x + _STEP, scale * s / (1 - s), z, drive, paths, work)
            _residuals(size, x + _STEP, work, fall, idle, rows, by_x)
            _loop_currents(size, x, scale * (s + step) / (1 - s - step), z, drive, paths, work)
            _residuals(size, x, work, fall, idle, rows, by_s)
            for k in range(length):
                by_x[k], by_s[k] = (r[k] - by_x[k]) / _STEP, (r[k] - by_s[k]) / step
            xx, xs = _product(by_x, by_x, count) + 1e-2, _product(by_x, by_s, count)
            ss, gx, gs = _product(by_s, by_s, count) + 1e-2, _product(by_x, r, count), _product(by_s, r, count)
            dx = min(max((gx * ss - gs * xs) / (xx * ss - xs * xs), low - x), high - x)
            ds = min(max((gs - xs * dx) / ss, -s), top - s)
            dx = min(max((gx - xs * ds) / xx, low - x), high - x)
        least, resistance = min(least, misfit), scale * s / (1 - s)
        faults.x[f], faults.resistance_pu[f], out.misfit[f] = x, resistance, misfit
        small = lines.small_pu[line]
        density = scale / (1 - s) ** 2 / (resistance + small) / np.log(1 + lines.most_pu[line] / small)
        curvature = (xx + 2 * np.pi / (high - low) ** 2) * (ss + 2 * np.pi * density**2) - xs * xs
        out.log_evidence[f] = faults.log_prior[f] + np.log(2 * np.pi * density / np.sqrt(curvature)) - misfit / 2
