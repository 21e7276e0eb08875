"""Linear algebra for compiled kernels, in place and without the GIL.

On matrices of some hundred rows, LAPACK's inversion is several times slower than its flops need be. The inverse is
therefore made of triangular solves and products.
"""

import importlib
import re

import llvmlite.binding
import numpy as np
from numba import njit, types
from numba.extending import get_cython_function_address

from bayes_stlcm.errors import InputError

kernel = njit(nogil=True, cache=True, fastmath={"reassoc", "contract"}, error_model="numpy")


def _external(library: str, name: str, arguments: str) -> types.ExternalFunction:
    """SciPy's routine, whose ``arguments`` point to characters (c), integers of 32 bits (i) and doubles (d)."""
    module = f"scipy.linalg.cython_{library}"
    declared = repr(importlib.import_module(module).__pyx_capi__[name])  # a capsule is named by its C declaration
    pointers = {"c": r"char \*", "i": r"int \*", "d": r"(double|\w+_d) \*"}
    if not re.search(rf"void \({', '.join(pointers[kind] for kind in arguments)}\)", declared):
        raise InputError(
            f"This SciPy's {name} does not take the 32-bit integers that bayes-stlcm passes: {declared}. "
            "Install a SciPy whose BLAS and LAPACK are not ILP64, such as that of PyPI."
        )
    # A named symbol, unlike a ctypes pointer, lets Numba keep the compiled kernels on disk.
    llvmlite.binding.add_symbol(f"stlcm_{name}", get_cython_function_address(module, name))
    return types.ExternalFunction(f"stlcm_{name}", types.void(*[types.voidptr] * len(arguments)))


_dgemm = _external("blas", "dgemm", "cciiiddididdi")
_dtrsm = _external("blas", "dtrsm", "cccciiddidi")
_dpotrf = _external("lapack", "dpotrf", "cidii")
PLAIN, TRANSPOSED, LEFT, UPPER = map(ord, "NTLU")  # a C-ordered lower triangle is Fortran's upper


@kernel
def _step(n: int) -> int:
    """The width of the panels that a triangle of n rows is cut into."""
    return 24 if n < 400 else 96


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
    step = _step(len(out))
    for j in range(0, len(out), step):
        stop = min(j + step, len(out))
        product(out[j:, j:stop], a[j:], b[:, j:stop], 1.0, 0.0)


@kernel
def cholesky(a: np.ndarray) -> bool:
    """Overwrite the lower triangle of ``a`` with its Cholesky factor L; False if it has none."""
    flag, n = np.array([UPPER], np.uint8), np.array([len(a), 0], np.int32)
    _dpotrf(flag.ctypes, n.ctypes, a.ctypes, n.ctypes, n[1:].ctypes)
    return n[1] == 0 and flag[0] == UPPER and a[-1, -1] > 0  # OpenBLAS lets NaN through


@kernel
def divide(rows: np.ndarray, L: np.ndarray, transposed: bool) -> bool:
    """Overwrite ``rows`` with rows · L⁻¹, or with rows · L⁻ᵀ. Both may be parts of C-ordered matrices."""
    flags, one = np.array([LEFT, UPPER, TRANSPOSED if transposed else PLAIN, PLAIN], np.uint8), np.ones(1)
    n = np.array([len(L), len(rows), _stride(L), _stride(rows)], np.int32)
    _dtrsm(
        flags.ctypes, flags[1:].ctypes, flags[2:].ctypes, flags[3:].ctypes, n.ctypes, n[1:].ctypes, one.ctypes,
        L.ctypes, n[2:].ctypes, rows.ctypes, n[3:].ctypes,
    )  # fmt: skip
    return flags[0] == LEFT and n[0] >= 0 and one[0] == 1  # keeps the arguments alive during the call


@kernel
def last_rows_of_inverse(L: np.ndarray, first: int) -> np.ndarray:
    """The rows of L⁻¹ from ``first`` on. They take some values to the standardized errors of the last of them."""
    rows = np.zeros((len(L) - first, len(L)))
    for i in range(len(rows)):
        rows[i, first + i] = 1.0
    divide(rows, L, False)
    return rows


@kernel
def whiten(a: np.ndarray) -> bool:
    """Overwrite ``a``, of which the lower triangle is read, with U = L⁻ᵀ, so that U Uᵀ = a⁻¹; False if it has no L."""
    if not cholesky(a):
        return False
    n = len(a)
    step = _step(n)
    panel = np.empty((step, n))
    for k in range(0, n, step):
        rows = panel[: min(step, n - k)]
        rows[:] = 0.0
        for i in range(len(rows)):
            rows[i, k + i] = 1.0
        divide(rows[:, k:], a[k:, k:], True)
        for i in range(len(rows)):
            for j in range(n):
                a[k + i, j] = rows[i, j]
    return True


@kernel
def inverse_of_whitener(U: np.ndarray, out: np.ndarray) -> None:
    """out = U Uᵀ, in full."""
    n, step = len(U), _step(len(U))
    for j in range(0, n, step):
        stop = min(j + step, n)
        product(out[j:stop, :stop], U[j:stop, j:], U[:stop, j:].T, 1.0, 0.0)
    for i in range(n):
        for j in range(i):
            out[j, i] = out[i, j]
