"""A field that differs from its model. The solver's own parameters are changed, so the truth is still its load flow."""

import cmath
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Annotated, Literal, NamedTuple

import numpy as np
from msgspec import Meta, Struct

from rtse.arrays import Floats
from rtse.errors import bad_input, suggest
from rtse.telemetry.points import PHASORS, Point
from rtse_sim.truth.grid import Grid, device_of

Share = Annotated[float, Meta(ge=0, le=0.9)]
Kind = Literal["r", "x", "tap", "magnetizing", "unbalance", "load", "angle", "noise", "phase", "fuse"]


class Mismatch(Struct, frozen=True, kw_only=True):
    """A scenario's [mismatch] table. An error with two bounds is drawn between them, with either sign."""

    line_error: tuple[Share, Share] = (0.0, 0.0)  # of each line's r, and apart from it of its x
    line_type_error: tuple[Share, Share] = (0.0, 0.0)  # the same, but shared by the lines of one type
    line_length_error: Annotated[float, Meta(ge=-0.9, le=10)] = 0.0  # every line is longer by this share
    tap_share: Annotated[float, Meta(ge=0, le=1)] = 0.0  # of the transformers that no control moves
    tap_names: tuple[str, ...] = ()
    tap_error: Share = 0.025
    magnetizing_percent: Annotated[float, Meta(ge=0, le=20)] = 0.0  # of the rating, beyond the model's
    supply_unbalance: Annotated[float, Meta(ge=0, le=0.2)] = 0.0  # negative over positive sequence
    angle_sigma_deg: Annotated[float, Meta(ge=0, le=180)] = 0.0
    hidden_loads: Annotated[int, Meta(ge=0)] = 0  # how many of the model's empty buses have a load
    hidden_load_size: Annotated[float, Meta(gt=0, le=1000)] = 1.0  # over the model's median load
    noise_factor: Annotated[float, Meta(gt=0, le=1000)] = 1.0
    wrong_phase_share: Share = 0.0  # of the customers: moved singly, or with their transformer or lateral
    blown_fuses: tuple[str, ...] = ()  # capacitors that have lost their last phase


class Change(NamedTuple):
    """One way in which the field differs from the model.

    The value of `r`, `x`, `tap` (the first winding's turns) and `noise` multiplies the model's. That of `magnetizing`
    is in percent, of `unbalance` a share, of `load` in kW at the model's load level, and of `angle` in degrees. That of
    `phase` is the number of the new phase, and of `fuse` that of the lost one.
    """

    subject: str
    kind: Kind
    value: float


def apply_mismatch(
    grid: Grid, mismatch: Mismatch, seed: int, points: Sequence[Point] = (), file: Path | None = None
) -> tuple[Change, ...]:
    """Change the grid for good, and solve it. `points` names the phasor devices, and `file` is for error messages."""
    # Each error has a stream of its own, so that turning one on does not change the others.
    lines, types, taps, supply, loads, angles, phases = np.random.default_rng(seed).spawn(7)
    changes = [
        *_change_lines(grid, mismatch, lines, types),
        *_change_taps(grid, mismatch, taps, file),
        *_add_magnetizing(grid, mismatch),
        *_add_hidden_loads(grid, mismatch, loads),
        *_move_phases(grid, mismatch, phases),
        *_blow_fuses(grid, mismatch, file),
        *_unbalance_supply(grid, mismatch, supply, file),
    ]
    if changes:
        grid.solve()
    return (*changes, *_change_meters(grid, mismatch, angles, points))


def _factors(bounds: tuple[float, float], rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
    factors: Floats = 1 + rng.choice([-1.0, 1.0], shape) * rng.uniform(min(bounds), max(bounds), shape)
    return factors


def _change_lines(
    grid: Grid, mismatch: Mismatch, line_rng: np.random.Generator, type_rng: np.random.Generator
) -> Iterator[Change]:
    if not any((*mismatch.line_error, *mismatch.line_type_error, mismatch.line_length_error)):
        return
    lines, length = grid.line_types(), 1 + mismatch.line_length_error
    types = sorted(set(lines.values()))
    of_type = dict(zip(types, _factors(mismatch.line_type_error, type_rng, (len(types), 2)), strict=True))
    for name, own in zip(lines, _factors(mismatch.line_error, line_rng, (len(lines), 2)), strict=True):
        r_factor, x_factor = (own * of_type[lines[name]] * length).tolist()
        grid.scale_line(name, r_factor, x_factor, length)
        yield from (Change(name, "r", r_factor), Change(name, "x", x_factor))


def _change_taps(grid: Grid, mismatch: Mismatch, rng: np.random.Generator, file: Path | None) -> Iterator[Change]:
    known, named = grid.fixed_transformers(), [name.lower() for name in mismatch.tap_names]
    for name in named:
        if name not in known:
            remedy = suggest(name, known, "Write transformer.NAME, or branch.K for a MATPOWER branch with a ratio")
            raise bad_input(f"tap_names: '{name}' is not a transformer with an off-load tap", remedy, file)
    drawn = rng.permutation(len(known))[: math.ceil(mismatch.tap_share * len(known) - 1e-9)]
    for name in dict.fromkeys([*named, *(known[k] for k in sorted(drawn))]):
        factor = 1 + float(rng.choice([-1, 1])) * mismatch.tap_error
        grid.scale_ratio(name, factor)
        yield Change(name, "tap", factor)


def _add_magnetizing(grid: Grid, mismatch: Mismatch) -> Iterator[Change]:
    # A regulator is left alone: its rating in a model is often a large, made-up number.
    for name in grid.fixed_transformers() if mismatch.magnetizing_percent else ():
        grid.add_magnetizing(name, mismatch.magnetizing_percent)
        yield Change(name, "magnetizing", mismatch.magnetizing_percent)


def _add_hidden_loads(grid: Grid, mismatch: Mismatch, rng: np.random.Generator) -> Iterator[Change]:
    empty = grid.empty_buses() if mismatch.hidden_loads else []
    for k in sorted(rng.permutation(len(empty))[: mismatch.hidden_loads]):
        power_kw = mismatch.hidden_load_size * grid.median_load_kw()
        grid.add_load(empty[k], power_kw, rng)
        yield Change(f"bus.{empty[k]}", "load", power_kw)


def _move_phases(grid: Grid, mismatch: Mismatch, rng: np.random.Generator) -> Iterator[Change]:
    if not mismatch.wrong_phase_share:
        return
    connections, customers = grid.single_phase_connections()
    wanted, moved = round(mismatch.wrong_phase_share * customers), set[str]()
    for connection in (connections[k] for k in rng.permutation(len(connections))):
        if len(moved) + len(connection.customers) <= wanted and moved.isdisjoint(connection.customers):
            moved.update(connection.customers)
            grid.move_phase(connection.element, number := int(rng.choice(connection.other_phases)))
            yield Change(connection.element, "phase", number)


def _blow_fuses(grid: Grid, mismatch: Mismatch, file: Path | None) -> Iterator[Change]:
    for name in map(str.lower, mismatch.blown_fuses):
        if not (number := grid.blow_fuse(name)):
            raise bad_input(f"blown_fuses: '{name}' is no capacitor in wye", "Write capacitor.NAME, of OpenDSS", file)
        yield Change(name, "fuse", number)


def _unbalance_supply(grid: Grid, mismatch: Mismatch, rng: np.random.Generator, file: Path | None) -> Iterator[Change]:
    if not mismatch.supply_unbalance:
        return
    if not grid.has_three_phase_supply():
        raise bad_input("supply_unbalance needs an OpenDSS model with a three-phase source", "Leave it out", file)
    grid.unbalance_supply(cmath.rect(mismatch.supply_unbalance, rng.uniform(0, math.tau)))
    yield Change("vsource.source", "unbalance", mismatch.supply_unbalance)


def _change_meters(
    grid: Grid, mismatch: Mismatch, rng: np.random.Generator, points: Sequence[Point]
) -> Iterator[Change]:
    if mismatch.angle_sigma_deg:
        devices = sorted({device_of(point) for point in points if point.kind in PHASORS})
        grid.angle_error_deg = {device: rng.normal(0, mismatch.angle_sigma_deg) for device in devices}
        yield from (Change(device, "angle", error_deg) for device, error_deg in grid.angle_error_deg.items())
    if mismatch.noise_factor != 1:
        grid.noise_factor = mismatch.noise_factor
        yield Change("meters", "noise", mismatch.noise_factor)
