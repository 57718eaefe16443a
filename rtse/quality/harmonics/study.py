"""Study files, and their tables of Norton models."""

import math
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Literal, NamedTuple

import numpy as np
from msgspec import Meta, Struct

from rtse.arrays import Complexes
from rtse.errors import Fault, InputError, bad_input, each_checked, suggest
from rtse.files import read_toml
from rtse.flow.der_settings import DerSettings
from rtse.telemetry.points import HIGHEST_ORDER
from rtse.telemetry.table import Row, read_table

DeviceModel = Literal["coupled", "decoupled", "current-source"]
Text = Annotated[str, Meta(min_length=1)]
Size = Annotated[float, Meta(ge=0, le=1e9)]
Degrees = Annotated[float, Meta(ge=-1e4, le=1e4)]
Order = Annotated[int, Meta(ge=1, le=HIGHEST_ORDER)]
Range = tuple[Size, Size]
_CURRENT = ("iref_re", "iref_im")
_ADMITTANCES = tuple(f"y{order}_{part}" for order in range(1, HIGHEST_ORDER + 1) for part in ("re", "im"))


class Supply(Struct, frozen=True):
    """One order of a source's voltage. A single value stands for a balanced set, in that order's natural sequence."""

    order: Order
    volts: tuple[Size, ...] = ()  # phase to earth
    percent: tuple[Size, ...] = ()  # of nominal
    angle_deg: tuple[Degrees, ...] = (0.0,)
    source: Text | None = None


class Device(Struct, frozen=True):
    """Either so many of a Norton `model` at a bus, or the `spectrum` of a load or DER."""

    at: Text
    phase: str = ""
    model: Text | None = None
    count: Size = 1.0
    count_range: Range | None = None
    injects: bool = False
    rotate: bool = True
    spectrum: tuple[tuple[Order, Size, Degrees], ...] = ()  # percent of its fundamental current


class Pcc(Struct, frozen=True):
    at: Text
    demand_a: Annotated[float, Meta(gt=0, le=1e9)]
    short_circuit_a: Annotated[float, Meta(gt=0, le=1e9)]


class Ranges(Struct, frozen=True):
    """Factors."""

    supply: Range | None = None
    distortion: Range | None = None
    generation: Range | None = None


class StudySettings(Struct, frozen=True):
    models: Text | None = None
    own_spectra: bool = False
    supply: tuple[Supply, ...] = ()
    device: tuple[Device, ...] = ()
    pcc: tuple[Pcc, ...] = ()
    der: tuple[DerSettings, ...] = ()
    ranges: Ranges = Ranges()


class Norton(NamedTuple):
    """It draws current_a + admittance_s @ volts. Both are indexed by order."""

    current_a: Complexes
    admittance_s: Complexes

    def orders(self) -> list[int]:
        return np.flatnonzero(self.current_a.astype(bool) | self.admittance_s.any(axis=1)).tolist()  # type: ignore[no-any-return]


@dataclass(frozen=True)
class Study:
    settings: StudySettings
    models: dict[str, Norton] = field(default_factory=dict)
    file: Path | None = None


def read_study(path: Path) -> Study:
    settings = read_toml(path, StudySettings)
    models = _read_models(path.parent / settings.models) if settings.models else {}
    if faults := [Fault(*fault, path) for fault in _faults_of(settings, models)]:
        raise InputError(*faults)
    return Study(settings, models, path)


def _faults_of(settings: StudySettings, models: dict[str, Norton]) -> Iterator[tuple[str, str]]:
    keys = [(supply.source, supply.order) for supply in settings.supply]
    for k, supply in enumerate(settings.supply):
        if bool(supply.volts) == bool(supply.percent):
            yield f"the supply's order {supply.order} needs its size once", "Give either volts or percent"
        if keys[k] in keys[:k]:
            yield f"the supply's order {supply.order} is given twice", "Keep one"
    for device in settings.device:
        orders = [order for order, _, _ in device.spectrum]
        if bool(device.model) == bool(orders):
            yield f"the device at {device.at} needs one description", "Give either its model or its spectrum"
        elif device.model and device.model.lower() not in models:
            remedy = suggest(device.model, models, "Name one from the table that 'models' points to")
            yield f"there is no model '{device.model}'", remedy
        elif len(set(orders)) < len(orders):
            yield f"the spectrum at {device.at} has an order twice", "Keep one"
        elif orders and (device.phase or device.count != 1 or device.count_range or device.injects):
            yield f"the spectrum at {device.at} is of the whole element", "Leave out phase, count and injects"
    named = {name: getattr(settings.ranges, name) for name in Ranges.__struct_fields__}
    for name, span in [*named.items(), *((f"the count at {d.at}", d.count_range) for d in settings.device)]:
        if span and span[0] > span[1]:
            yield f"the range of {name} runs backwards", "Give its least value first"


def _read_models(path: Path) -> dict[str, Norton]:
    numeric = ("h", *_CURRENT, *_ADMITTANCES)
    table = read_table(path, ("model", *numeric), required=("model", "h", *_CURRENT), numeric=numeric)
    for re, im in zip(_ADMITTANCES[::2], _ADMITTANCES[1::2], strict=True):
        if (re in table.columns) != (im in table.columns):
            raise bad_input(f"only one of {re} and {im} is a column", "Give both parts of each admittance", path)
    models: dict[str, Norton] = {}
    seen: set[tuple[str, float]] = set()
    spellings: dict[str, str] = {}  # or a slip would take one order out of a model, in silence

    def read(row: Row) -> None:
        numbers, name, size = [], row.cells["model"].lower(), HIGHEST_ORDER + 1
        for column in numeric:
            try:
                numbers.append(table.number(row.cells[column]) if column in table.columns else 0.0)
                if math.isnan(numbers[-1]):
                    raise ValueError
            except ValueError:
                raise bad_input(
                    f"{column} '{row.cells[column]}' is not a number", "Write 0 for none", path, row.line
                ) from None
        if (order := numbers[0]) not in range(1, size) or not name or (name, order) in seen:
            remedy = f"Give each model a name, and one row for each of its orders, from 1 to {HIGHEST_ORDER}"
            raise bad_input(f"model '{name}' cannot have this row for order {order:g}", remedy, path, row.line)
        if spellings.setdefault("".join(filter(str.isalnum, unicodedata.normalize("NFKD", name))), name) != name:
            raise bad_input(
                f"model '{name}' is nearly the name of another", "Spell it alike in each row", path, row.line
            )
        seen.add((name, order))
        model = models.setdefault(name, Norton(np.zeros(size, complex), np.zeros((size, size), complex)))
        model.current_a[int(order)], *model.admittance_s[int(order), 1:] = np.array(numbers[1:]).view(complex)

    each_checked(read, table.rows)
    return models
