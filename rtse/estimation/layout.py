"""Laying out the measurement model's rows, group by group."""

import numpy as np

from rtse.arrays import Ints, Sparse
from rtse.estimation.kernels import Rows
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

    def finish(self) -> tuple[Sparse, Rows]:
        forms = stacked(self._forms)
        link_ptr = np.cumsum(np.concatenate([[0], *self._counts]), dtype=np.int64)
        kind, link = (np.concatenate(parts).astype(np.int64) for parts in (self._kinds, self._links))
        indptr, indices = forms.indptr.astype(np.int64), forms.indices.astype(np.int64)
        return forms, Rows(indptr, indices, forms.data.astype(complex, copy=False), kind, link_ptr, link)
