"""Kernels that a user defines, here in this file."""

from dataclasses import dataclass

import numpy as np
import plain
import pymc as pm
import pytest

import bayes_stlcm as st
from bayes_stlcm.bayes.model.structure import Scales
from bayes_stlcm.bayes.priors.defaults import Priors
from bayes_stlcm.covariance.model_file import model_from_text, model_to_text
from bayes_stlcm.covariance.parameters import parameters, visit
from bayes_stlcm.observation.study import Study

DATA = plain.network(6, 15)
NUGGET = st.ProductSum(st.Nugget(), st.Nugget(), k=(1, 0, 0))


@dataclass(frozen=True)
class Cauchy(st.Ranged):
    tail: float = st.parameter(1.0, above=0, prior=pm.Gamma.dist(4, 4))
    exponent: float = st.fixed(1.5, above=0, at_most=2)

    def shape(self, r):
        return (1 + st.math.power(3 * r, self.exponent)) ** -self.tail


@dataclass(frozen=True)
class Damped(st.Ranged):
    turns: float = st.parameter(1.0, at_least=0, at_most=5)
    planar: bool = st.fixed(True)

    def shape(self, r):
        return st.math.exp(-3 * r) * st.math.cos(2 * np.pi * self.turns * r)


@dataclass(frozen=True)
class Metric(st.Basic):
    reach: float = st.parameter(above=0)
    speed: float = st.parameter(above=0)
    k: tuple = (1, 0, 0)

    def joint(self, dx, dy, u):
        return st.math.exp(-st.math.power(dx**2 + dy**2 + (self.speed * u) ** 2, 0.5) / self.reach)


def model_of(basic):
    return st.LCM(["a", "b"], [NUGGET, basic], [plain.B1, plain.B2])


def at_start(model, **options):
    """The free variables of the PyMC model, with their starting values."""
    with pm.Model(coords={"measurand": range(2), "measurand_2": range(2), "term": range(3)}) as pymc_model:
        priors = Priors(model, Scales.of(Study.of(DATA)), options)
        visit(model, priors)
    return {rv.name: priors.start.get(rv.name) for rv in pymc_model.free_RVs}


@pytest.mark.filterwarnings("ignore::bayes_stlcm.FitWarning")
def test_a_new_structure_is_fitted_predicts_and_is_saved(tmp_path):
    model = model_of(st.ProductSum(Cauchy(20), Cauchy(5), k=(1, 0, 0)))
    priors = {"time_tail_2": pm.Uniform.dist(0.9, 1.1)}
    fit = st.fit(DATA, model=model, priors=priors, sampler="laplace", draws=100, progress=False)
    space, time = (fit.idata.posterior[f"{axis}_tail_2"].values for axis in ("space", "time"))
    assert space.std() > 0.1 and 0.9 < time.min() < time.max() < 1.1
    assert len({own.basics[1].space.structures[0].tail for own in fit.models(5)}) > 1
    targets = st.grid(DATA, [4], shape=(3, 3))
    maps = fit.predict(targets, draws=3)
    assert all(np.isfinite(maps[name]).all() for name in ("mean", "sd", "draws"))
    fit.save(tmp_path / "fit.nc")
    np.testing.assert_allclose(st.load(tmp_path / "fit.nc").predict(targets, draws=3)["mean"], maps["mean"])


@pytest.mark.filterwarnings("ignore::bayes_stlcm.FitWarning")
def test_a_new_basic_is_fitted():
    fit = st.fit(DATA, model=model_of(Metric(10.0, 3.0)), sampler="laplace", draws=50, progress=False)
    assert fit.idata.posterior["speed_2"].std() > 0 and "speed" in str(fit.model)


def test_a_start_on_the_edge_or_outside_the_prior_is_moved():
    @dataclass(frozen=True)
    class Narrow(Cauchy):
        tail: float = st.parameter(1.0, above=0, prior=pm.Uniform.dist(2, 3))

    start = at_start(model_of(st.ProductSum(Narrow(20), Damped(9, 0.0), k=(1, 0, 0))))
    assert start["space_tail_2"] is None and 0 < start["time_turns_2"] < 0.5


@pytest.mark.parametrize(
    "structure", [Cauchy(2, 0.3, 0.7), Cauchy(2, 4.0, 2, ratio=0.4, angle=30), Damped(2, 0.4), Damped(2, 3.0, False)]
)
def test_frequencies_follow_from_the_formula(structure):
    lags = np.array([[0.02, 0], [0.3, 0], [0, 0.4], [0.7, 0.9], [-0.9, 0.5], [30, 0]]) * [1, structure.planar]
    w = structure.frequencies(np.random.default_rng(0), 60_000)
    np.testing.assert_allclose(np.cos(w @ lags.T).mean(axis=0), structure.correlation(*lags.T), atol=0.014)


def test_a_formula_that_is_no_covariance_has_no_frequencies():
    with pytest.raises(st.InputError, match="in the plane.*a damped structure"):
        Damped(2, 3.0).frequencies(np.random.default_rng(0), 5)


def test_a_file_names_a_kernel_by_its_kind():
    model = st.LCM(["a"], [st.ProductSum(Cauchy(20, 0.4), Damped(3, planar=False), K=1), Metric(9.0, 2.0)], [1, 1])
    text = model_to_text(model)
    assert model_from_text(text).basics == model.basics
    assert {"space_tail_1", "time_turns_1", "reach_2"} <= parameters(model).keys()
    with pytest.raises(st.InputError, match="Unknown type 'os.path'.*define or import its class"):
        model_from_text(text.replace("cauchy", "os.path"))


def test_mistakes_in_a_definition_are_named():
    @dataclass(frozen=True)
    class Silent(Cauchy):
        bend: float = 1.0

    class Bare(Cauchy):
        bend: float = st.parameter(1.0, above=0)

    with pytest.raises(st.InputError, match="Silent does not say whether its bend"):
        st.fit(DATA, model=model_of(st.ProductSum(Silent(20), Cauchy(5), K=1)), progress=False)
    with pytest.raises(st.InputError, match="Put @dataclass"):
        Bare(20)
    with pytest.raises(st.InputError, match="tail of a cauchy structure is -1.*above 0"):
        Cauchy(20, -1)
    with pytest.raises(st.InputError, match="no default prior"):
        st.parameter(1.0)
    with pytest.raises(st.InputError, match="built-in"):
        type("Gaussian", (st.Ranged,), {"__module__": __name__})
