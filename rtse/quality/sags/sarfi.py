"""SARFI-x (IEEE 1564): how many short events took each node below x percent, or above it if x is over 100."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from rtse.quality.sags.standards import LONG_S
from rtse.quality.sags.store import StoredEvent


def sarfi(events: Iterable[StoredEvent], thresholds_percent: Sequence[float]) -> dict[str, Any]:
    """`unknown` counts the events in which a node had no estimate, or was dead beforehand."""
    limit = np.array(thresholds_percent, float)[:, None] / 100
    row_of: dict[str, int] = {}
    rows: dict[int, np.ndarray] = {}  # by list of names, since a model can change
    counts, totals = np.zeros((limit.size + 1, 0), np.int64), {"events": 0, "without_profile": 0, "long": 0}
    for event in events:
        if (event.duration_s or 0) > LONG_S or (event.ongoing and event.kind == "interruption"):
            totals["long"] += 1
            continue
        if id(event.names) not in rows:
            rows[id(event.names)] = np.array([row_of.setdefault(name, len(row_of)) for name in event.names], np.int64)
            counts = np.pad(counts, ((0, 0), (0, len(row_of) - counts.shape[1])))
        beyond = np.where(limit < 1, event.vm_pu < limit, event.vm_pu > limit)
        counts[:, rows[id(event.names)]] += np.vstack([beyond, np.isnan(event.vm_pu)])
        totals["events"] += 1
        totals["without_profile"] += bool(np.isnan(event.vm_pu).all())
    columns = [*(f"sarfi_{percent:g}" for percent in thresholds_percent), "unknown"]
    return {**totals, "nodes": {"name": list(row_of), **dict(zip(columns, counts.tolist(), strict=True))}}
