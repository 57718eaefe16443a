"""Laying out the measurement model's rows, group by group."""

import numpy as np

from rtse.arrays import Ints, Sparse
from rtse.estimation.measurements.kernels import ACTIVE, MAGNITUDE, REACTIVE, Rows
from rtse.numerics.sparse import stacked


class Layout:
    """Starts from the meters' rows, whose links may differ in number."""

    def __init__(self, forms: Sparse, kind: Ints, link_ptr: Ints, link: Ints) -> None:
        self._forms, self._kinds, self._counts, self._links = [forms], [kind], [np.diff(link_ptr)], [link]
        self.forms, self.rows = int(forms.shape[0]), kind.size

    def add(self, row_kinds: tuple[int, ...], *forms: Sparse) -> slice:
        """For each k, one row of each kind, over the k-th form of each matrix. Returns where those rows stand."""
        count, first = forms[0].shape[0], self.rows
        if not count:
            return slice(first, first)
        links = self.forms + np.arange(count)[:, None] + count * np.arange(len(forms))
        self._links.append(np.repeat(links, len(row_kinds), axis=0).ravel())
        self._kinds.append(np.tile(row_kinds, count))
        self._counts.append(np.full(count * len(row_kinds), len(forms)))
        self._forms += forms
        self.forms += count * len(forms)
        self.rows += count * len(row_kinds)
        return slice(first, self.rows)

    def finish(self, weighted: int, offsets: Ints) -> tuple[Sparse, Rows]:
        forms = stacked(self._forms)
        link_ptr = np.cumsum(np.concatenate([[0], *self._counts]), dtype=np.int32)
        kind, link = np.concatenate(self._kinds).astype(np.int8), np.concatenate(self._links).astype(np.int32)
        indptr, indices = forms.indptr.astype(np.int32), forms.indices.astype(np.int32)
        pairs = _pairs(kind[:weighted], link_ptr, link)
        sized = np.flatnonzero(kind[:weighted] == MAGNITUDE).astype(np.int32)
        singles = np.delete(np.arange(weighted, dtype=np.int32), np.append(pairs[:, :2], sized))
        groups = pairs, np.column_stack([sized, link[link_ptr[sized]]]), singles
        return forms, Rows(indptr, indices, forms.data, kind, link_ptr, link, offsets, *groups)  # type: ignore[arg-type]


def _pairs(kind: np.ndarray, link_ptr: np.ndarray, link: np.ndarray) -> np.ndarray:
    """The P and Q rows of one voltage and one current."""
    simple = np.diff(link_ptr[: kind.size + 1]) == 2
    p, q = (np.flatnonzero(simple & (kind == wanted)) for wanted in (ACTIVE, REACTIVE))
    keys = (link[link_ptr[rows] + 1].astype(np.int64) << 32 | link[link_ptr[rows]] for rows in (p, q))
    _, in_p, in_q = np.intersect1d(*keys, return_indices=True)
    p, q = p[in_p], q[in_q]
    return np.stack([p, q, link[link_ptr[p]], link[link_ptr[p] + 1]], axis=1).astype(np.int32)
