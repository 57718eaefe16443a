"""The measurement functions, their Jacobian, and the iteration on a kept factor.

Every row is a function of a few linear forms u = F x of the complex state. For each form that it uses, a row gives
the slope g with dh = Re(conj(g) du). The solver sees the state as real and imaginary parts, interleaved.
"""

from typing import NamedTuple

import numpy as np

from rtse.arrays import Complexes, Floats, Ints
from rtse.numerics.factor import Factor, solve_gain
from rtse.numerics.jit import at, kernel

ACTIVE = 0  # Re sum(v conj(i)), over pairs of forms (v, i), less the real part of any odd form at the end
REACTIVE = 1
MAGNITUDE = 2
TANGENT = 3  # zero, with its slope at right angles to the form's value
CURVATURE = 4  # a tangent scaled to be the second derivative of the magnitude in the row before
ALONG = 5  # a phasor's parts along and across its reading, over the forms (phasor, frame offset)
ACROSS = 6
REAL = 7
IMAGINARY = 8


class Rows(NamedTuple):
    """F in CSR form; row r is of `kind[r]`, over the forms `link[link_ptr[r]:link_ptr[r + 1]]`."""

    form_ptr: Ints
    form_col: Ints
    form_value: Complexes
    kind: Ints
    link_ptr: Ints
    link: Ints


@kernel
def form_values(rows: Rows, x: Complexes, u: Complexes) -> None:
    """Overwrite u with the first len(u) entries of F x."""
    for f in range(u.size):
        total = 0j
        for k in range(rows.form_ptr[f], rows.form_ptr[f + 1]):
            total += rows.form_value[at(k)] * x[at(rows.form_col[at(k)])]
        u[f] = total


@kernel
def evaluate(rows: Rows, u: Complexes, target: Floats, direction: Complexes, h: Floats, slope: Complexes) -> None:
    """Overwrite h with the first len(h) rows' values, and `slope` with theirs, one for each link."""
    link = rows.link
    for r in range(h.size):
        kind, first = rows.kind[r], rows.link_ptr[r]
        if kind <= REACTIVE:
            total, last = 0.0, rows.link_ptr[r + 1] - 1
            if (last - first) % 2 == 0:
                less = u[link[last]]
                total, slope[last] = (-less.real, -1 + 0j) if kind == ACTIVE else (-less.imag, -1j)
            for k in range(first, last, 2):
                v, i = u[at(link[at(k)])], u[at(link[at(k + 1)])]
                if kind == REACTIVE:
                    i = complex(-i.imag, i.real)
                    slope[at(k + 1)] = complex(v.imag, -v.real)
                else:
                    slope[at(k + 1)] = v
                slope[at(k)] = i
                total += v.real * i.real + v.imag * i.imag
            h[r] = total
            continue
        value = u[at(link[at(first)])]
        if kind <= CURVATURE:
            size = np.sqrt(value.real**2 + value.imag**2)
            unit = complex(value.real / size, value.imag / size) if size > 0 else 1 + 0j
            if kind == MAGNITUDE:
                h[r], slope[first] = size, unit
            else:
                bend = 1.0
                if kind == CURVATURE and target[r - 1] > 0:
                    bend = np.sqrt(1 - target[r - 1] / size) if size > target[r - 1] else 0.0
                h[r], slope[first] = 0.0, 1j * bend * unit
        elif kind <= ACROSS:
            offset = u[link[first + 1]].real
            axis = direction[r] * complex(np.cos(offset), -np.sin(offset)) * (1j if kind == ACROSS else 1 + 0j)
            part = np.conj(axis) * value
            h[r], slope[first], slope[first + 1] = part.real, axis, -part.imag
        elif kind == REAL:
            h[r], slope[first] = value.real, 1
        else:
            h[r], slope[first] = value.imag, 1j


@kernel
def jacobian(rows: Rows, slope: Complexes, indptr: Ints, indices: Ints, states: int) -> Complexes:
    """The Jacobian on a complex CSR pattern: each entry is dh/d(Re x) + j dh/d(Im x)."""
    data = np.empty(indices.size, np.complex128)
    work = np.zeros(states, np.complex128)
    for r in range(rows.kind.size):
        for k in range(rows.link_ptr[r], rows.link_ptr[r + 1]):
            f = rows.link[k]
            for j in range(rows.form_ptr[f], rows.form_ptr[f + 1]):
                work[at(rows.form_col[at(j)])] += np.conj(rows.form_value[at(j)]) * slope[k]
        for j in range(indptr[r], indptr[r + 1]):
            data[at(j)] = work[at(indices[at(j)])]
            work[at(indices[at(j)])] = 0
    return data


@kernel
def settled(step_pu: float, fall: float, tolerance_pu: float, rows: int) -> bool:
    """Whether a step was the last: sqrt(fall) bounds every estimate's move in its own standard deviations."""
    return fall < 1e-10 or (step_pu < tolerance_pu and fall < 1e-3 + 1e-6 * rows)


@kernel
def iterate(
    rows: Rows,
    factor: Factor,
    x: Complexes,
    target: Floats,
    direction: Complexes,
    weight: Floats,
    h: Floats,
    forms: int,
    nodes: int,
    tolerance_pu: float,
) -> tuple[bool, int]:
    """Step x += cov J' W (target - h) with the true Jacobian J, so that an old factor costs speed, not accuracy.

    Works on the first len(h) rows, which use the first `forms` forms. x must satisfy the constraints. Overwrites x
    and h. Gives up, with x in an arbitrary state, once the steps shrink too slowly. Returns (converged, steps).
    """
    u = np.empty(forms, np.complex128)
    slope = np.empty(rows.link_ptr[h.size], np.complex128)
    step = np.empty(x.size, np.complex128)
    last_fall, converged, steps = np.inf, False, 0
    while True:
        form_values(rows, x, u)
        evaluate(rows, u, target, direction, h, slope)
        if converged or steps == 15:
            return converged, steps
        u.fill(0)
        step.fill(0)
        for r in range(h.size):
            pull = weight[r] ** 2 * (target[r] - h[r])
            for k in range(rows.link_ptr[r], rows.link_ptr[r + 1]):
                u[at(rows.link[at(k)])] += complex(pull * slope[at(k)].real, pull * slope[at(k)].imag)
        for f in range(forms):
            for j in range(rows.form_ptr[f], rows.form_ptr[f + 1]):
                step[at(rows.form_col[at(j)])] += np.conj(rows.form_value[at(j)]) * u[f]
        fall = solve_gain(factor, step.view(np.float64))
        steps += 1
        if not fall < 0.2 * last_fall:
            return False, steps
        largest = 0.0
        for j in range(x.size):
            x[j] += step[j]
            if j < nodes:
                largest = max(largest, step[j].real ** 2 + step[j].imag ** 2)
        converged = settled(np.sqrt(largest), fall, tolerance_pu, h.size)
        last_fall = fall
