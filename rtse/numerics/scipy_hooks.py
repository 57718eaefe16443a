"""A SciPy matrix without the checks, which cost more than the work on a small network. It needs one private name."""

import numpy as np
import scipy.sparse as sp

from rtse.arrays import Sparse

PRIVATE_NAMES = ("_shape",)  # a test holds SciPy to these
_EMPTY = vars(sp.csr_array((1, 1)))


def unchecked(data: np.ndarray, indices: np.ndarray, indptr: np.ndarray, shape: tuple[int, int]) -> Sparse:
    """A CSR matrix from its arrays, taken on trust. The two of indices have one type."""
    matrix = object.__new__(sp.csr_array)
    vars(matrix).update(_EMPTY, data=data, indices=indices, indptr=indptr, _shape=(int(shape[0]), int(shape[1])))
    return matrix
