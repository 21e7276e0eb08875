"""Whether two costly parts earn their place: the default sampler, and importance weights as a fallback.

Usage: python benchmarks/earning.py [walks] [dear_walks] [weights]

A part stays if it gains 1 % of CRPS on some real set, and a sampler if it is twice as fast as a plain one somewhere.
"""

import sys
import time
from dataclasses import replace

import numpy as np
import pandas as pd
from common import DATA, every_fourth

import bayes_stlcm as st
from bayes_stlcm.bayes.effort import Effort
from bayes_stlcm.bayes.sampling.sampling import CHAIN_GRADIENTS, sample
from bayes_stlcm.bayes.sampling.settings import Settings
from bayes_stlcm.bayes.search.selection import ModelOptions, build_posterior
from bayes_stlcm.fits.recipe import Recipe
from bayes_stlcm.fits.sampled import fit_of
from bayes_stlcm.parallel import on_cores, serial_blas
from bayes_stlcm.validation.holdout import predicted_columns
from bayes_stlcm.validation.scoring import scored_table

SCORED = 1500  # values at most


def crps(fit, test):
    """At a sample of the ``test`` values, in % of each variable's sd."""
    sds = pd.Series(test.values).groupby(test.variable).std()
    part = test.subset(np.arange(len(test))[:: 1 + len(test) // SCORED])
    side = np.zeros(len(part), dtype=np.int8)
    found = scored_table(part, side, predicted_columns(fit, part, side, 0.9, 0)[0], 0.9)
    return 100 * np.mean(found["crps"].to_numpy() / sds[part.variable].to_numpy())


def located(data, covariates):
    """The default fit's posterior, with its mode found."""
    recipe = Recipe(covariates=covariates)
    posterior = build_posterior(recipe.prepared(data)[0], ModelOptions(parts=recipe.parts), Effort())
    posterior.locate()
    return posterior


def sampled(posterior, settings):
    """Draws and their CPU seconds. The posterior keeps its budget for the next sampler."""
    spent = posterior.effort.spent
    start = time.process_time()
    draws = sample(posterior, settings, seed=1)
    posterior.effort.spent = spent
    return draws, time.process_time() - start


def speeds(words, data, covariates, settings):
    """Of the default sampler and NUTS, which run in the same coordinates and from the same mode."""
    posterior = located(data, covariates)
    sampled(posterior, Settings(draws=10, tune=10))  # compiles the kernels

    def speed(settings):
        draws, seconds = sampled(posterior, settings)
        return f"{draws.report['ess'] / seconds:.2f}"

    walking = speed(settings)
    nuts = speed(replace(settings, sampler="nuts"))
    words += f", {len(data)} values, {posterior.size} parameters"
    return f"walks | {words} | {walking} effective draws a second | nutpie {nuts}"


def walks():
    """Where gradients are cheap."""
    month = pd.read_csv(DATA / "colorado_monthly.csv.gz").query("time.str.startswith('1995-01')").dropna()
    data = st.read_data(month.drop(columns="time"), variables=["tmin", "tmax"], covariates=["elevation"])
    yield speeds("a month of Colorado", data, ["elevation"], Settings(draws=150, tune=100))


def dear_walks():
    """Where they are so dear that the chains stop at the default budget."""
    data = st.read_data(DATA / "groundwater.csv.gz", variables=["Ethylbenzene", "Toluene", "TPH"])
    yield speeds("groundwater", data, [], Settings())


def weights():
    """On data whose gradients are nearly too dear for chains."""
    cod = pd.read_csv(DATA / "pacific_cod.csv.gz")
    for variable in ("present", "density"):
        shown, hidden = every_fourth(st.read_data(cod, variables=[variable], covariates=["depth"]))
        posterior = located(shown, ["depth"])
        gradients = posterior.effort.left / posterior.density.work
        cells = []
        for settings in (Settings(sampler="laplace"), Settings(quick=True)):
            draws, seconds = sampled(posterior, settings)
            cells.append(f"CRPS {crps(st.Fit.of(fit_of(posterior, draws, False)), hidden):.2f} in {seconds:.0f} s")
        words = f"cod, {variable}; {gradients:.0f} gradients of the {CHAIN_GRADIENTS} that chains need"
        yield f"importance weights | {words} | {' | '.join(cells)}"


if __name__ == "__main__":
    trials = {trial.__name__: trial for trial in (walks, dear_walks, weights)}
    print("| Part | Data | With it | Without |\n| --- | --- | --- | --- |")
    with serial_blas(), on_cores(1):
        for name in sys.argv[1:] or trials:
            for row in trials[name]():
                print(f"| {row} |", flush=True)
