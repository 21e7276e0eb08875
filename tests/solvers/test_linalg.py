import ctypes

import numpy as np
import pytest
from scipy.linalg import cython_lapack

from bayes_stlcm.errors import InputError
from bayes_stlcm.solvers.linalg import _external, inverse_of_whitener, whiten


@pytest.mark.parametrize("n", [1, 2, 24, 25, 49, 85, 401])
def test_the_whitener_and_the_inverse_equal_numpys(n):
    root = np.random.default_rng(n).standard_normal((n, n + 5))
    A = root @ root.T
    U, inverse = np.where(np.tri(n), A, np.nan), np.empty((n, n))  # the upper triangle must not be read
    assert whiten(U)
    inverse_of_whitener(U, inverse)
    np.testing.assert_allclose(U, np.linalg.inv(np.linalg.cholesky(A)).T, atol=1e-10)
    np.testing.assert_allclose(inverse, np.linalg.inv(A), atol=1e-10)


@pytest.mark.parametrize("value", [-1.0, 0.0, np.nan])
def test_a_matrix_that_is_not_positive_definite_is_reported(value):
    assert not whiten(np.diag([1.0] * 30 + [value]))


def test_a_lapack_with_wider_integers_is_refused(monkeypatch):
    declared = b"void (char *, int64_t *, double *, int64_t *, int64_t *)"
    capsule = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.c_char_p, ctypes.c_void_p)(
        ("PyCapsule_New", ctypes.pythonapi)
    )
    monkeypatch.setitem(cython_lapack.__pyx_capi__, "dpotrf", capsule(1, declared, None))
    with pytest.raises(InputError, match="dpotrf does not take the 32-bit integers"):
        _external("lapack", "dpotrf", "cidii")
