"""LAPACK and BLAS for compiled kernels, in place and without the GIL.

Matrices are C-ordered, and symmetric ones are held in their lower triangle, which is Fortran's upper.
"""

import llvmlite.binding
import numpy as np
from numba import njit, types
from numba.extending import get_cython_function_address

kernel = njit(nogil=True, cache=True, fastmath={"reassoc", "contract"}, error_model="numpy")


def _external(library: str, name: str, arguments: int) -> types.ExternalFunction:
    # A named symbol, unlike a ctypes pointer, lets Numba keep the compiled kernels on disk.
    llvmlite.binding.add_symbol(f"stlcm_{name}", get_cython_function_address(f"scipy.linalg.cython_{library}", name))
    return types.ExternalFunction(f"stlcm_{name}", types.void(*[types.voidptr] * arguments))


_dpotrf, _dpotri, _dtrsm = (
    _external("lapack", "dpotrf", 5),
    _external("lapack", "dpotri", 5),
    _external("blas", "dtrsm", 11),
)
UPPER, LEFT, PLAIN = 85, 76, 78


@kernel
def cholesky(a: np.ndarray) -> bool:
    """Overwrite the lower triangle of ``a`` with its Cholesky factor; False if it has none."""
    flag, n = np.array([UPPER], np.uint8), np.array([a.shape[0], 0], np.int32)
    _dpotrf(flag.ctypes, n.ctypes, a.ctypes, n.ctypes, n[1:].ctypes)
    return n[1] == 0 and flag[0] == UPPER


@kernel
def invert_factor(a: np.ndarray) -> bool:
    """Overwrite a Cholesky factor with the full inverse of the matrix that it came from."""
    flag, n = np.array([UPPER], np.uint8), np.array([a.shape[0], 0], np.int32)
    _dpotri(flag.ctypes, n.ctypes, a.ctypes, n.ctypes, n[1:].ctypes)
    for i in range(a.shape[0]):
        for j in range(i):
            a[j, i] = a[i, j]
    return n[1] == 0 and flag[0] == UPPER


@kernel
def times_inverse(rows: np.ndarray, factor: np.ndarray) -> bool:
    """Overwrite ``rows`` (r, n) with rows · L⁻¹."""
    flags, n, one = np.array([LEFT, UPPER, PLAIN], np.uint8), np.array(rows.shape, np.int32), np.ones(1)
    size = n[1:].ctypes
    _dtrsm(
        flags.ctypes, flags[1:].ctypes, flags[2:].ctypes, flags[2:].ctypes, size, n.ctypes,
        one.ctypes, factor.ctypes, size, rows.ctypes, size,
    )  # fmt: skip
    return flags[0] == LEFT and n[0] > 0 and one[0] == 1  # keeps the arguments alive during the call
