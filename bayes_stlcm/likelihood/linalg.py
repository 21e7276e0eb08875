"""Linear algebra for compiled kernels, in place and without the GIL.

On matrices of some hundred rows, LAPACK's factorizations reach a tenth of the speed of a matrix product. These
routines are therefore made of products.
"""

import llvmlite.binding
import numpy as np
from numba import njit, types
from numba.extending import get_cython_function_address

kernel = njit(nogil=True, cache=True, fastmath={"reassoc", "contract"}, error_model="numpy")

# A named symbol, unlike a ctypes pointer, lets Numba keep the compiled kernels on disk.
llvmlite.binding.add_symbol("stlcm_dgemm", get_cython_function_address("scipy.linalg.cython_blas", "dgemm"))
_dgemm = types.ExternalFunction("stlcm_dgemm", types.void(*[types.voidptr] * 13))
PLAIN, TRANSPOSED = ord("N"), ord("T")
STEP, PANEL = 16, 48


@kernel
def _stride(a: np.ndarray) -> int:
    return max(a.strides[0] // 8, a.shape[1], 1) if a.strides[1] == 8 else max(a.strides[1] // 8, a.shape[0])


@kernel
def product(out: np.ndarray, a: np.ndarray, b: np.ndarray, weight: float, keep: float) -> bool:
    """out = weight · a b + keep · out, for parts of C-ordered matrices. ``a`` and ``b`` may be transposed."""
    flags = np.array([PLAIN if b.strides[1] == 8 else TRANSPOSED, PLAIN if a.strides[1] == 8 else TRANSPOSED], np.uint8)
    n = np.array([b.shape[1], a.shape[0], a.shape[1], _stride(b), _stride(a), _stride(out)], np.int32)
    scalars = np.array([weight, keep])
    _dgemm(
        flags.ctypes, flags[1:].ctypes, n.ctypes, n[1:].ctypes, n[2:].ctypes, scalars.ctypes,
        b.ctypes, n[3:].ctypes, a.ctypes, n[4:].ctypes, scalars[1:].ctypes, out.ctypes, n[5:].ctypes,
    )  # fmt: skip
    return flags[0] > 0 and n[0] >= 0 and scalars[0] == weight  # keeps the arguments alive during the call


@kernel
def lower_product(out: np.ndarray, a: np.ndarray, b: np.ndarray) -> None:
    """At least the lower triangle of a b."""
    for j in range(0, len(out), 2 * STEP):
        stop = min(j + 2 * STEP, len(out))
        product(out[j:, j:stop], a[j:], b[:, j:stop], 1.0, 0.0)


@kernel
def _whiten_corner(a: np.ndarray, first: int, last: int, row: np.ndarray) -> bool:
    for k in range(first, last):
        pivot = a[k, k]
        for j in range(first, k):
            total = 0.0
            for i in range(first, j + 1):
                total += a[k, i] * a[i, j]
            row[j - first] = total
            pivot -= total * total
        if not pivot > 0:
            return False
        a[k, k] = scale = 1 / np.sqrt(pivot)
        for i in range(first, k):
            total = 0.0
            for j in range(i, k):
                total += a[i, j] * row[j - first]
            a[i, k], a[k, i] = -scale * total, 0.0
    return True


@kernel
def whiten(a: np.ndarray) -> bool:
    """Overwrite ``a``, of which the lower triangle is read, with the upper triangular U that has U Uᵀ = a⁻¹.

    Column k of U takes values to the standardized error of value k given those before it. False if ``a`` is
    not positive definite.
    """
    n = a.shape[0]
    step = STEP if n < 400 else 3 * STEP
    y, z, row = np.empty((n, step)), np.empty((n, step)), np.empty(step)
    for k in range(0, n, step):
        end = min(k + step, n)
        w = end - k
        for j in range(0, k, PANEL):
            stop = min(j + PANEL, k)
            product(y[j:stop, :w], a[:stop, j:stop].T, a[k:end, :stop].T, 1.0, 0.0)
        product(a[k:end, k:end], y[:k, :w].T, y[:k, :w], -1.0, 1.0)
        if not _whiten_corner(a, k, end, row):
            return False
        a[k:end, :k] = 0.0
        for j in range(0, k, PANEL):
            stop = min(j + PANEL, k)
            product(z[j:stop, :w], a[j:stop, j:k], y[j:k, :w], 1.0, 0.0)
        product(a[:k, k:end], z[:k, :w], a[k:end, k:end], -1.0, 0.0)
    return True


@kernel
def inverse_of_whitener(U: np.ndarray, out: np.ndarray) -> None:
    """out = U Uᵀ, in full."""
    n = U.shape[0]
    for j in range(0, n, STEP):
        stop = min(j + STEP, n)
        product(out[j:stop, :stop], U[j:stop, j:], U[:stop, j:].T, 1.0, 0.0)
    for i in range(n):
        for j in range(i):
            out[j, i] = out[i, j]
