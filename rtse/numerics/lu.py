"""SuperLU's factors, with a solve of our own: on a feeder's tiny supernodes, SuperLU's takes several times as long."""

import numpy as np
from scipy.sparse.linalg import splu

from rtse.arrays import Complexes, Ints, Sparse
from rtse.numerics.jit import at, kernel, opaque_increment


class Lu:
    """Of a complex matrix in CSC form whose pattern is symmetric, or nearly."""

    def __init__(self, matrix: Sparse) -> None:
        found = splu(
            matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.01, relax=1, panel_size=1, options={"SymmetricMode": True}
        )
        lower, upper = found.L, found.U
        self.size: int = matrix.shape[0]
        triangles = lower.indptr, lower.indices, lower.data, upper.indptr, upper.indices, upper.data
        self._parts = found.perm_r.copy(), found.perm_c.copy(), 1 / upper.diagonal(), *triangles

    def solve(self, rhs: Complexes) -> Complexes:
        return _solve(rhs, *self._parts)


@kernel
def _solve(
    rhs: Complexes,
    row_place: Ints,
    column_place: Ints,
    reciprocal: Complexes,
    lower_ptr: Ints,
    lower_row: Ints,
    lower: Complexes,
    upper_ptr: Ints,
    upper_row: Ints,
    upper: Complexes,
) -> Complexes:
    """Each column spoils its own entry with its diagonal, and then puts it back."""
    work, x = np.empty_like(rhs), np.empty_like(rhs)
    for j in range(rhs.size):
        work[at(row_place[j])] = rhs[j]
    for j in range(rhs.size):
        own, k = work[j], at(lower_ptr[j])
        while k < at(lower_ptr[j + 1]):
            work[at(lower_row[k])] -= lower[k] * own
            k = opaque_increment(k)
        work[j] = own
    for j in range(rhs.size - 1, -1, -1):
        own, k = work[at(j)] * reciprocal[at(j)], at(upper_ptr[at(j)])
        while k < at(upper_ptr[at(j + 1)]):
            work[at(upper_row[k])] -= upper[k] * own
            k = opaque_increment(k)
        work[at(j)] = own
    for j in range(rhs.size):
        x[j] = work[at(column_place[j])]
    return x
