"""The measurement functions and their derivatives.

Every row is a function of a few linear forms u = F x of the complex state. For each form that it uses, a row gives
the slope g with dh = Re(conj(g) du). The solver sees the state as real and imaginary parts, interleaved.
"""

from typing import Annotated, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from rtse.arrays import Bools, Complexes, Floats, Ints
from rtse.numerics.jit import as_int64, at, inlined, kernel, non_allocating, opaque_increment

ACTIVE = 0  # Re sum(v conj(i)), over pairs of forms (v, i), less the real part of any odd form at the end
REACTIVE = 1
MAGNITUDE = 2
TANGENT = 3  # zero, with its slope at right angles to the form's value
CURVATURE = 4  # a tangent scaled to be the second derivative of the magnitude in the row before
ALONG = 5  # a phasor's parts along and across its reading, over the forms (phasor, frame offset)
ACROSS = 6
REAL = 7
IMAGINARY = 8
NEW, NEAR, LATER = range(3)  # the stages of an iteration on a kept factor
_Narrow: TypeAlias = NDArray[np.int32]


class Rows(NamedTuple):
    """F in CSR form; row r is of `kind[r]`, over the forms `link[link_ptr[r]:link_ptr[r + 1]]`.

    The integers are narrow, so that a window's data stay in the cache.
    """

    form_ptr: _Narrow
    form_col: _Narrow
    form_value: Complexes
    kind: NDArray[np.int8]
    link_ptr: _Narrow
    link: _Narrow
    offsets: Ints  # the forms that are frame offsets
    pairs: Annotated[_Narrow, 2]  # most weighted rows, as (P row, Q row, voltage form, current form)
    magnitudes: Annotated[_Narrow, 2]  # the weighted ones, as (row, form)
    singles: _Narrow  # the other weighted rows


@non_allocating
def form_values(rows: Rows, x: Complexes, u: Complexes) -> None:
    """Overwrite u with the first len(u) entries of F x; but for a frame offset, with the turn back by it."""
    k = at(0)
    for f in range(u.size):
        total, end = 0j, at(rows.form_ptr[f + 1])
        while k < end:
            total += rows.form_value[k] * x[at(rows.form_col[k])]
            k = opaque_increment(k)
        u[f] = total
    for f in rows.offsets:
        u[f] = complex(np.cos(u[f].real), -np.sin(u[f].real))


@inlined
def _row(rows: Rows, r: int, u: Complexes, target: Floats, direction: Complexes, slope: Complexes, at0: int) -> float:
    """Row r's value. Its slopes, one for each link, go into `slope` from `at0`."""
    link, kind, first = rows.link, rows.kind[at(r)], as_int64(rows.link_ptr[at(r)])
    if kind <= REACTIVE:
        total, last = 0.0, rows.link_ptr[at(r + 1)] - 1
        if (last - first) & 1 == 0:
            less = u[at(link[at(last)])]
            total, slope[at(at0 + last - first)] = (-less.real, -1 + 0j) if kind == ACTIVE else (-less.imag, -1j)
        k = first
        while k < last:
            v, i = u[at(link[at(k)])], u[at(link[at(k + 1)])]
            by_v, by_i = (i, v) if kind == ACTIVE else (complex(-i.imag, i.real), complex(v.imag, -v.real))
            slope[at(at0 + k - first)], slope[at(at0 + k - first + 1)] = by_v, by_i
            total += v.real * by_v.real + v.imag * by_v.imag
            k = opaque_increment(k + 1)
        return total
    value, slope[at(at0)], by_offset = _of_one_form(rows, r, u, target, direction)
    if ALONG <= kind <= ACROSS:
        slope[at(at0 + 1)] = by_offset
    return value


@inlined
def _of_one_form(
    rows: Rows, r: int, u: Complexes, target: Floats, direction: Complexes
) -> tuple[float, complex, float]:
    """A row that is no power: its value, its slope, and a phasor's slope by its frame offset."""
    kind, first = rows.kind[at(r)], rows.link_ptr[at(r)]
    value = u[at(rows.link[at(first)])]
    if kind <= CURVATURE:
        size = size_of(value)
        unit = _times(1 / size, value) if size > 0 else 1 + 0j
        if kind == MAGNITUDE:
            return size, unit, 0.0
        bend = 1.0
        if kind == CURVATURE and target[r - 1] > 0:
            bend = np.sqrt(1 - target[r - 1] / size) if size > target[r - 1] else 0.0
        return 0.0, complex(-bend * unit.imag, bend * unit.real), 0.0
    if kind <= ACROSS:
        axis = direction[at(r)] * u[at(rows.link[at(first + 1)])]
        axis = complex(-axis.imag, axis.real) if kind == ACROSS else axis
        part = np.conj(axis) * value
        return part.real, axis, -part.imag
    return (value.real, 1 + 0j, 0.0) if kind == REAL else (value.imag, 1j, 0.0)


@inlined
def _times(scale: float, value: complex) -> complex:
    return complex(scale * value.real, scale * value.imag)


@non_allocating
def evaluate(rows: Rows, u: Complexes, target: Floats, direction: Complexes, h: Floats, slope: Complexes) -> None:
    """Overwrite h with the first len(h) rows' values, and `slope` with theirs, one for each link."""
    for r in range(h.size):
        h[r] = _row(rows, r, u, target, direction, slope, as_int64(rows.link_ptr[r]))


@non_allocating
def form_gradient(
    rows: Rows,
    u: Complexes,
    then: Complexes,
    target: Floats,
    direction: Complexes,
    weight: Floats,
    h: Floats,
    before: Floats,
    second_order: Floats,
    stage: int,
    descent: Complexes,
) -> float:
    """Overwrite h with the weighted rows' values, and `descent` with their residuals' weighted pull on each form.

    A power or magnitude is linear about the forms' values `then`, but for a term that goes into `second_order`. What
    that term has gained since `before` is the passing part of its residual, which pulls through the slopes of `then`.
    At the `stage` of a NEW window, `before` is instead the last window's residuals, which are taken to last; at a NEAR
    start all of it lasts.
    Returns the objective.
    """
    link, objective = rows.link, 0.0
    descent[:] = 0
    for pair in range(rows.pairs.shape[0]):
        p, q, v, i = at(rows.pairs[pair, 0]), at(rows.pairs[pair, 1]), at(rows.pairs[pair, 2]), at(rows.pairs[pair, 3])
        by_v, by_i, power = u[v] - then[v], u[i] - then[i], u[v] * np.conj(u[i])
        product, error = by_v * np.conj(by_i), complex(target[p], target[q]) - power
        passing = complex(
            _passing(stage, error.real, before[p], product.real), _passing(stage, error.imag, before[q], product.imag)
        )
        h[p], h[q], second_order[p], second_order[q] = power.real, power.imag, product.real, product.imag
        force = complex(weight[p] ** 2 * error.real, weight[q] ** 2 * error.imag)
        passing = complex(weight[p] ** 2 * passing.real, weight[q] ** 2 * passing.imag)
        objective += force.real * error.real + force.imag * error.imag
        descent[v] += force * u[i] - passing * by_i
        descent[i] += np.conj(force) * u[v] - np.conj(passing) * by_v
    for k in range(rows.magnitudes.shape[0]):
        r, f = at(rows.magnitudes[k, 0]), at(rows.magnitudes[k, 1])
        size, size_then = size_of(u[f]), size_of(then[f])
        unit = _times(1 / size, u[f]) if size > 0 else 1 + 0j
        turn = unit - (_times(1 / size_then, then[f]) if size_then > 0 else 1 + 0j)
        h[r], second_order[r], square = size, turn.real * u[f].real + turn.imag * u[f].imag, weight[r] ** 2
        pull = square * (target[r] - size)
        passes = square * _passing(stage, target[r] - size, before[r], second_order[r])
        objective += pull * (target[r] - size)
        descent[f] += _times(pull, unit) - _times(passes, turn)
    for single in rows.singles:
        r = at(single)
        first, last, square = as_int64(rows.link_ptr[r]), rows.link_ptr[at(single + 1)] - 1, weight[r] ** 2
        second_order[r] = 0.0
        if rows.kind[r] > REACTIVE:
            h[r], slope, by_offset = _of_one_form(rows, as_int64(single), u, target, direction)
            pull = square * (target[r] - h[r])
            descent[at(link[at(first)])] += _times(pull, slope)
            descent[at(link[at(last)])] += pull * by_offset
        else:
            axis = 1 + 0j if rows.kind[r] == ACTIVE else 1j
            total, product = -u[at(link[at(last)])] if (last - first) & 1 == 0 else 0j, 0j
            for k in range(first, last, 2):
                v, i = at(link[at(k)]), at(link[at(k + 1)])
                total, product = total + u[v] * np.conj(u[i]), product + (u[v] - then[v]) * np.conj(u[i] - then[i])
            h[r], second_order[r] = (total * np.conj(axis)).real, (product * np.conj(axis)).real
            pull = square * (target[r] - h[r])
            force = _times(pull, axis)
            passing = _times(square * _passing(stage, target[r] - h[r], before[r], second_order[r]), axis)
            for k in range(first, last, 2):
                v, i = at(link[at(k)]), at(link[at(k + 1)])
                descent[v] += force * u[i] - passing * (u[i] - then[i])
                descent[i] += np.conj(force) * u[v] - np.conj(passing) * (u[v] - then[v])
            if (last - first) & 1 == 0:
                descent[at(link[at(last)])] -= force
        objective += pull * (target[r] - h[r])
    return objective


@inlined
def _passing(stage: int, residual: float, before: float, second_order: float) -> float:
    return before - second_order if stage == LATER else residual - before if stage == NEW else 0.0


@non_allocating
def gradient(rows: Rows, descent: Complexes, out: Floats) -> None:
    """Overwrite `out` with F' pull, its real and imaginary parts interleaved."""
    out[:], k = 0, at(0)
    for f in range(descent.size):
        on_form, end = descent[f], at(rows.form_ptr[f + 1])
        while k < end:
            pull, j = np.conj(rows.form_value[k]) * on_form, at(2 * rows.form_col[k])
            out[j], out[j + at(1)] = out[j] + pull.real, out[j + at(1)] + pull.imag
            k = opaque_increment(k)


@kernel
def jacobian_pattern(rows: Rows, states: int) -> tuple[Ints, Ints]:
    """In CSR form. A state's real and imaginary columns stand together."""
    form_ptr, form_col, kind, link_ptr, link = rows.form_ptr, rows.form_col, rows.kind, rows.link_ptr, rows.link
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
    """The values on that pattern, as far as the rows that have slopes."""
    data, work = np.empty(indices.size), np.zeros(states, np.complex128)
    for r in range(rows.kind.size):
        k = at(rows.link_ptr[r])
        if k == slope.size:
            break
        while k < at(rows.link_ptr[r + 1]):
            f = at(rows.link[k])
            j, end, g = at(rows.form_ptr[f]), at(rows.form_ptr[opaque_increment(f)]), slope[k]
            while j < end:
                work[at(rows.form_col[j])] += np.conj(rows.form_value[j]) * g
                j = opaque_increment(j)
            k = opaque_increment(k)
        entry = indptr[r]
        while entry < indptr[r + 1]:
            column = at(indices[at(entry)] >> 1)
            data[at(entry)], data[at(entry + 1)], work[column] = work[column].real, work[column].imag, 0
            entry = opaque_increment(entry + 1)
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


@non_allocating
def frame_offset_sums(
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


@inlined
def settled(step_pu: float, fall: float, tolerance_pu: float, rows: int) -> bool:
    """Whether a step was the last: sqrt(fall) bounds every estimate's move in its own standard deviations."""
    return fall < 1e-10 or (step_pu < tolerance_pu and fall < 1e-3 + 1e-6 * rows)


@non_allocating
def drift(now: Floats, then: Floats, counted: Bools, weight: Floats) -> float:
    """The squared change, as a share of the squared size. A phasor's rows have no meaning without its reading."""
    change, size = 0.0, 1e-300
    for r in range(then.size):
        counts = counted[r] & (weight[r] > 0)
        change += counts * (now[r] - then[r]) ** 2
        size += counts * then[r] ** 2
    return change / size
