import numpy as np
import plain
import pytest
from scipy.linalg import toeplitz

from bayes_stlcm.covariance.basics import Reach
from bayes_stlcm.observation.conditions import Observed
from bayes_stlcm.solvers.lattice.cosine_basis import CosineBasis
from bayes_stlcm.solvers.lattice.covariance import record_precision
from bayes_stlcm.solvers.lattice.exact import ExactCovariance
from bayes_stlcm.solvers.steps import StepLimit


@pytest.mark.parametrize(("size", "bands", "periods"), [(1, 5, ()), (2, 5, (2,)), (37, 8, ()), (50, 9, (12, 7.3, 80))])
def test_the_basis_is_orthonormal_and_its_band_variances_are_exact(size, bands, periods):
    basis = CosineBasis(size, bands, periods)
    U = basis.forward(np.eye(size))
    np.testing.assert_allclose(U @ U.T, np.eye(size), atol=1e-12)
    np.testing.assert_allclose(basis.inverse(np.eye(size)), U.T, atol=1e-12)
    rho = np.exp(-np.arange(size) / 4) + np.cos(np.arange(size))
    exact = np.diag(U @ toeplitz(rho) @ U.T)
    np.testing.assert_allclose(basis.lag_weights @ rho, [exact[band].mean() for band in basis.slices], atol=1e-11)


def test_a_cycle_falls_wholly_on_the_lines():
    basis = CosineBasis(100, 10, (24,))
    assert basis.lines == 3
    assert np.abs(basis.forward(np.cos(2 * np.pi * np.arange(100) / 24 + 0.4))[3:]).max() < 1e-12


@pytest.mark.parametrize("missing", [0, 0.3])
def test_conjugate_gradients_equal_a_dense_solve(missing):
    data = plain.network(missing=missing)
    lattice = data.lattice
    terms, observed = plain.MODEL.terms(Reach(60, 60)), Observed.exactly(data.values)
    covariance = ExactCovariance(terms, data, observed, record_precision(terms, data, observed, 10, StepLimit()))
    alpha = covariance.solve(lattice.spread(data.values).T[:, None].copy(), 1e-9)
    exact = np.linalg.solve(plain.covariance(plain.triple(data), plain.triple(data)), data.values)
    np.testing.assert_allclose(alpha[lattice.column, 0, lattice.row], exact, atol=1e-7 * np.abs(exact).max())
