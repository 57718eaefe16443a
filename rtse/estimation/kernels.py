"""The measurement functions and their derivatives.

Every row is a function of a few linear forms u = F x of the complex state. For each form that it uses, a row gives
the slope g with dh = Re(conj(g) du). The solver sees the state as real and imaginary parts, interleaved.
"""

from typing import NamedTuple

import numpy as np

from rtse.arrays import Bools, Complexes, Floats, Ints
from rtse.numerics.jit import at, following, in_place, inlined, kernel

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


@in_place
def form_values(rows: Rows, x: Complexes, u: Complexes) -> None:
    """Overwrite u with the first len(u) entries of F x."""
    k = at(0)
    for f in range(u.size):
        total, end = 0j, at(rows.form_ptr[f + 1])
        while k < end:
            total += rows.form_value[k] * x[at(rows.form_col[k])]
            k = following(k)
        u[f] = total


@in_place
def evaluate(rows: Rows, u: Complexes, target: Floats, direction: Complexes, h: Floats, slope: Complexes) -> None:
    """Overwrite h with the first len(h) rows' values, and `slope` with theirs, one for each link."""
    link, offset, turn = rows.link, 0.0, 1 + 0j
    for r in range(h.size):
        kind, first = rows.kind[r], rows.link_ptr[r]
        if kind <= REACTIVE:
            total, last = 0.0, rows.link_ptr[r + 1] - 1
            if (last - first) & 1 == 0:
                less = u[link[last]]
                total, slope[last] = (-less.real, -1 + 0j) if kind == ACTIVE else (-less.imag, -1j)
            k = first
            while k < last:
                v, i = u[at(link[at(k)])], u[at(link[at(k + 1)])]
                if kind == REACTIVE:
                    i = complex(-i.imag, i.real)
                    slope[at(k + 1)] = complex(v.imag, -v.real)
                else:
                    slope[at(k + 1)] = v
                slope[at(k)] = i
                total += v.real * i.real + v.imag * i.imag
                k = following(k + 1)
            h[r] = total
            continue
        value = u[at(link[at(first)])]
        if kind <= CURVATURE:
            size = size_of(value)
            unit = complex(value.real / size, value.imag / size) if size > 0 else 1 + 0j
            if kind == MAGNITUDE:
                h[r], slope[at(first)] = size, unit
            else:
                bend = 1.0
                if kind == CURVATURE and target[r - 1] > 0:
                    bend = np.sqrt(1 - target[r - 1] / size) if size > target[r - 1] else 0.0
                h[r], slope[at(first)] = 0.0, complex(-bend * unit.imag, bend * unit.real)
        elif kind <= ACROSS:
            if u[link[first + 1]].real != offset:
                offset = u[link[first + 1]].real
                turn = complex(np.cos(offset), -np.sin(offset))
            axis = direction[r] * turn * (1j if kind == ACROSS else 1 + 0j)
            part = np.conj(axis) * value
            h[r], slope[first], slope[first + 1] = part.real, axis, -part.imag
        elif kind == REAL:
            h[r], slope[at(first)] = value.real, 1
        else:
            h[r], slope[at(first)] = value.imag, 1j


@in_place
def gradient(
    rows: Rows, slope: Complexes, target: Floats, h: Floats, weight: Floats, u: Complexes, out: Complexes
) -> None:
    """Overwrite `out` with J' W (target - h), over the first len(h) rows. `u` is scratch, for their forms."""
    u[:], out[:] = 0, 0
    k = at(0)
    for r in range(h.size):
        pull, end = weight[r] ** 2 * (target[r] - h[r]), at(rows.link_ptr[r + 1])
        while k < end:
            u[at(rows.link[k])] += complex(pull * slope[k].real, pull * slope[k].imag)
            k = following(k)
    k = at(0)
    for f in range(u.size):
        on_form, end = u[f], at(rows.form_ptr[f + 1])
        while k < end:
            out[at(rows.form_col[k])] += np.conj(rows.form_value[k]) * on_form
            k = following(k)


@kernel
def jacobian_pattern(rows: Rows, states: int) -> tuple[Ints, Ints]:
    """In CSR form. A state's real and imaginary columns stand together."""
    form_ptr, form_col, _, kind, link_ptr, link = rows
    most = 0
    for f in link:
        most += 2 * (form_ptr[f + 1] - form_ptr[f])
    indptr, indices, seen = np.zeros(kind.size + 1, np.int64), np.empty(most + 2, np.int64), np.full(states, -1)
    end = 0
    for r in range(kind.size):
        for k in range(link_ptr[r], link_ptr[r + 1]):
            for j in range(form_ptr[link[k]], form_ptr[link[k] + 1]):
                column = form_col[at(j)]
                if seen[at(column)] != r:
                    seen[at(column)], indices[at(end)], indices[at(end + 1)] = r, 2 * column, 2 * column + 1
                    end += 2
        indptr[r + 1] = end
    return indptr, indices[:end]


@kernel
def jacobian(rows: Rows, slope: Complexes, indptr: Ints, indices: Ints, states: int) -> Floats:
    """The values on that pattern."""
    data, work = np.empty(indices.size), np.zeros(states, np.complex128)
    for r in range(rows.kind.size):
        k = at(rows.link_ptr[r])
        while k < at(rows.link_ptr[r + 1]):
            f = at(rows.link[k])
            j, end, g = at(rows.form_ptr[f]), at(rows.form_ptr[following(f)]), slope[k]
            while j < end:
                work[at(rows.form_col[j])] += np.conj(rows.form_value[j]) * g
                j = following(j)
            k = following(k)
        entry = indptr[r]
        while entry < indptr[r + 1]:
            column = at(indices[at(entry)] >> 1)
            data[at(entry)], data[at(entry + 1)], work[column] = work[column].real, work[column].imag, 0
            entry = following(entry + 1)
    return data


@kernel
def beyond_round_off(rows: Rows, x: Complexes, h: Floats, first: int) -> Floats:
    """The values h of the linear rows from `first`, with zero for each that is only the round-off of its terms."""
    values = np.zeros(h.size)
    for k in range(h.size):
        f, terms = rows.link[rows.link_ptr[first + k]], 0.0
        for j in range(rows.form_ptr[f], rows.form_ptr[f + 1]):
            terms += size_of(rows.form_value[j]) * (size_of(x[rows.form_col[j]]) + 0.1)
        if abs(h[k]) > 2e-15 * terms:
            values[k] = h[k]
    return values


@inlined
def size_of(value: complex) -> float:
    """Unlike abs, it does not guard against overflow, which takes ten times as long."""
    return np.sqrt(value.real**2 + value.imag**2)  # type: ignore[no-any-return]


@in_place
def frame_votes(
    rows: Rows,
    x: Complexes,
    direction: Complexes,
    weight: Floats,
    phasor_rows: Ints,
    island: Ints,
    is_current: Bools,
    votes: Complexes,
) -> None:
    """Add to its island's vote the turn from each phasor's estimate to its reading. Voltages outvote currents."""
    for r in phasor_rows:
        if weight[r] > 0:
            f, estimate = rows.link[rows.link_ptr[r]], 0j
            for k in range(rows.form_ptr[f], rows.form_ptr[f + 1]):
                estimate += rows.form_value[k] * x[rows.form_col[k]]
            trust = 1e-6 if is_current[r] else 1.0
            votes[island[r]] += direction[r] * np.conj(estimate) * (trust / max(size_of(estimate), 1e-150))


@in_place
def settled(step_pu: float, fall: float, tolerance_pu: float, rows: int) -> bool:
    """Whether a step was the last: sqrt(fall) bounds every estimate's move in its own standard deviations."""
    return fall < 1e-10 or (step_pu < tolerance_pu and fall < 1e-3 + 1e-6 * rows)
