"""Default fits beside the exact posterior, by engine and family.

Usage: python benchmarks/exactness.py [--seed N] [ROW ...]

Gaussian values come at sizes that take each engine by itself. Their draws are weighted to the exact posterior by a
plain Cholesky factorization. The other families have 8 stations at 25 times, so that plain chains can sample a model
with a latent value for each result. It has the same priors, and the tail that the fit learned.
"""

import argparse
from dataclasses import replace
from functools import partial

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from common import gaps, repeat
from scipy.linalg import cholesky, solve_triangular
from scipy.spatial.distance import cdist
from scipy.special import ndtr, ndtri, softmax

import bayes_stlcm as st
from bayes_stlcm.bayes.sampling.sampling import positions
from bayes_stlcm.bayes.search.posterior import Posterior
from bayes_stlcm.parallel import serial_blas

STATIONS, TIMES = 8, 25
WEIGHTED = 500  # draws
PRODUCT = st.LCM(
    ["z"],
    [
        st.ProductSum(st.Nugget(), st.Nugget(), k=(1, 0, 0)),
        st.ProductSum(st.Exponential(60), st.Exponential(8), k=(1, 0, 0)),
    ],
    [0.09, 1.0],
)
PRODUCT_SUM = st.LCM(
    ["z"],
    [
        st.ProductSum(st.Nugget(), st.Nugget(), k=(0.7, 0.15, 0.15)),
        st.ProductSum(st.Exponential(40), st.Exponential(10), k=(0.4, 0.3, 0.3)),
    ],
    [0.15, 1.5],
)
MEDIANS = {"space_range_2": 60, "time_range_2": 8, "sd_1": 0.3, "sd_2": 1.0}
SIGMA = 0.4  # of their logarithms, in the prior
MEAN_SD = 2.0
PROPOSAL_SDS = [0.2, 0.2, 0.15, 0.07, 0.25]  # of a Metropolis step in those logarithms and the mean
COMPARED = [*MEDIANS, "coefficient"]
LAYOUTS = {
    "spectral": ("10 stations × 200 steps, half missing in runs", 10, 200, 0.5),
    "grouped": ("170 stations × 12 steps, a fifth missing", 170, 12, 0.2),
    "vecchia": ("40 stations × 22 times of their own", 40, 22, None),
}
FAMILIES = {"limits": "half non-detects", "count": "counts", "binary": "yes or no", "tails": "heavy tails"}


def quantities(posterior, names):
    """A column for each, on the scale where it is roughly Gaussian."""
    columns = [posterior[name].values.reshape(-1, posterior[name][0, 0].size) for name in names]
    varying = [x[:, np.ptp(x, axis=0) > 0] for x in columns]  # at irregular times the nugget has no common signal
    return np.hstack([x if name == "coefficient" else np.log(x) for name, x in zip(names, varying, strict=True)])


def row(fit, words, engine, found, exact, weights=None):
    mean = np.average(exact, axis=0, weights=weights)
    sd = np.sqrt(np.average((exact - mean) ** 2, axis=0, weights=weights))
    shift, ratio = np.abs(found.mean(axis=0) - mean) / sd, found.std(axis=0) / sd
    said = fit.verify()["shift"].abs().max()
    warned = any("exact one" in warning for warning in fit.report["warnings"])
    cells = engine, words, f"{shift.max():.2f}", f"{ratio.min():.2f} to {ratio.max():.2f}", f"{said:.2f}"
    return f"| {' | '.join(cells)}{', with a warning' * warned} |"


def plain_log_likelihood(data, values):
    h, u = cdist(*[data.xy[data.site]] * 2), np.abs(data.t[:, None] - data.t)
    shapes = (h == 0, u == 0), (np.exp(-3 * h / values["space_range_2"]), np.exp(-3 * u / values["time_range_2"]))
    K = 0
    for j, (space, time) in enumerate(shapes, 1):
        k1, k2, k3 = values[f"k_{j}"] * values[f"B_{j}"].item()
        K = K + (k1 * time + k2) * space + k3 * time
    root = cholesky(K, lower=True, check_finite=False)
    z = solve_triangular(root, data.values - values["coefficient"].item(), lower=True)
    return -np.log(root.diagonal()).sum() - z @ z / 2


def gaussian_rows(engine, seed):
    words, stations, steps, missing = LAYOUTS[engine]
    rng = np.random.default_rng(seed)
    layout = st.Data.from_arrays(
        rng.uniform(0, 100, (stations, 2)), range(steps), np.zeros((1, stations, steps)), ["z"]
    )
    if missing is None:
        table = layout.to_frame().assign(time=rng.uniform(0, 50, len(layout)), value=rng.normal(size=len(layout)))
        layout = st.read_data(table)
    else:
        layout = layout.subset(~gaps(layout, missing, rng, steps // 12))
    data = st.simulate(PRODUCT_SUM, layout, seed=seed)
    fit = st.fit(data, scales=1, adapt=False, period=0, seed=seed, progress=False)
    assert fit.report["engine"].lower().startswith(engine)

    posterior = Posterior(fit.pymc_model)
    density = posterior.density
    draws = np.concatenate(positions(posterior, fit.groups["posterior"]))
    chosen = np.linspace(0, len(draws) - 1, WEIGHTED).astype(int)
    priors = [density(x, False)[0] - density.evidence(density.tables(x), False)[0] for x in draws[chosen]]
    exact = np.add(priors, [plain_log_likelihood(data, density.values(x)) for x in draws[chosen]])
    weights = softmax(exact - fit.groups["sample_stats"]["lp"].values.ravel()[chosen])
    found = quantities(fit.groups["posterior"], ["k_1", "B_1", "k_2", "B_2", *COMPARED])[chosen]
    return [row(fit, f"Gaussian: {words}", engine, found, found, weights)]


def priors():
    found = {name: pm.LogNormal.dist(np.log(median), SIGMA) for name, median in MEDIANS.items()}
    return found | {"coefficient": pm.Normal.dist(0, MEAN_SD)}


def by_nuts(kind, xy, y, tail):
    """Draws of the parameters, by NUTS over them and the field."""
    distances, lags = cdist(xy, xy), np.subtract.outer(*[np.arange(TIMES)] * 2)
    with pm.Model() as model:
        space, time, noise, sd, mean = (
            model.register_rv(prior.owner.clone().outputs[1], name) for name, prior in priors().items()
        )
        in_space = pt.linalg.cholesky(pt.exp(-3 * distances / space))
        # The Cholesky factor of an autoregression's correlations, written out.
        memory = pt.exp(-3 / time)
        in_time = (lags >= 0) * memory ** np.abs(lags) * pt.sqrt(1 - memory**2 * (np.arange(TIMES) > 0))
        field = mean + sd * in_space @ pm.Normal("field", shape=y.shape) @ in_time.T
        if kind == "count":
            pm.Poisson("y", pt.exp(field + noise * pm.Normal("white", shape=y.shape)), observed=y)
        elif kind == "binary":
            pm.Bernoulli("y", pm.math.invprobit(field / pt.sqrt(1 + noise**2)), observed=y)
        else:
            chances, rungs = tail.ladder()
            sds = pt.sqrt(noise**2 + tail.unit * rungs)
            each = np.log(chances) + pm.logp(pm.Normal.dist(field[..., None], sds), y[..., None])
            pm.Potential("y", pt.logsumexp(each, axis=-1).sum())
        trace = pm.sample(1500, tune=500, chains=2, cores=1, random_seed=0, progressbar=False)
    print(f"NUTS for {FAMILIES[kind]} has {trace.sample_stats['diverging'].sum().item()} divergences.")
    return trace.posterior


def by_gibbs(xy, y, rounds=40_000):
    """The same for non-detects, where ``y`` holds the limit. There NUTS diverges as the noise gets small.

    Metropolis steps move the parameters given the complete values. Then the field and the non-detects are drawn.
    """
    rng = np.random.default_rng(0)
    distances = cdist(xy, xy)
    lags = np.abs(np.arange(TIMES)[:, None] - np.arange(TIMES))
    prior_mean = np.append(np.log(list(MEDIANS.values())), 0)
    prior_sd = np.append(np.full(len(MEDIANS), SIGMA), MEAN_SD)
    limit = y.min()

    def components(x, z):
        """The axes in space and time; and along them the field's variances, those with the noise, and the values."""
        space, time, noise, sd = np.exp(x[:4])
        in_space, U = np.linalg.eigh(np.exp(-3 * distances / space))
        in_time, V = np.linalg.eigh(np.exp(-3 * lags / time))
        signal = sd**2 * np.outer(in_space, in_time)
        return U, V, signal, signal + noise**2, U.T @ (z - x[4]) @ V

    def log_density(x, z):
        *_, total, values = components(x, z)
        return -(np.sum(np.log(total) + values**2 / total) + np.sum(((x - prior_mean) / prior_sd) ** 2)) / 2

    x = prior_mean
    z = y
    draws = []
    for _ in range(rounds):
        here = log_density(x, z)
        for step in rng.normal(0, PROPOSAL_SDS, (2, x.size)):
            there = log_density(x + step, z)
            if there - here > np.log(rng.random()):
                x = x + step
                here = there
        U, V, signal, total, values = components(x, z)
        noise = np.exp(x[2])
        field = x[4] + U @ rng.normal(signal / total * values, noise * np.sqrt(signal / total)) @ V.T
        unseen = field + noise * ndtri(rng.random(y.shape) * ndtr((limit - field) / noise))
        z = np.where(y == limit, unseen, y)
        draws.append([*np.exp(x[:4]), x[4]])
    kept = np.transpose(draws[rounds // 20 :: 4])
    return xr.Dataset({name: (("chain", "draw"), row[None]) for name, row in zip(COMPARED, kept, strict=True)})


def plain_draws(kind, xy, y, tail):
    posterior = by_gibbs(xy, y) if kind == "limits" else by_nuts(kind, xy, y, tail)
    ess = az.ess(posterior, var_names=COMPARED)
    print(f"The plain chains for {FAMILIES[kind]} have a least ESS of {min(ess[n].item() for n in COMPARED):.0f}.")
    return posterior


def family_rows(kind, seed):
    rng = np.random.default_rng(seed)
    field = st.simulate(PRODUCT, rng.uniform(0, 50, (STATIONS, 2)), range(TIMES), seed=seed)
    z = field.values
    y = {
        "limits": np.maximum(z, np.median(z)),
        "count": rng.poisson(np.exp(0.7 + z)),
        "binary": rng.random(z.size) < ndtr(z),
        "tails": z + 3 * rng.standard_normal(z.size) * (rng.random(z.size) < 0.08),
    }[kind].astype(float)
    data = replace(field, values=y).censor(-(z < y).astype(np.int8) * (kind == "limits"))
    options = {"family": kind} if kind in ("count", "binary") else {"adapt": [kind]}
    rows, exact = [], {}
    for engine in ("dense", "spectral", "grouped", "vecchia"):
        fit = st.fit(data, model=PRODUCT, priors=priors(), engine=engine, seed=seed, progress=False, **options)
        tail = fit.study.observation.families[0].tail
        key = np.round([*tail.chances, tail.unit], 2).tobytes()  # the engines learn nearly the same tail
        if key not in exact:
            exact[key] = quantities(plain_draws(kind, field.xy, y.reshape(STATIONS, TIMES), tail), COMPARED)
        rows.append(row(fit, FAMILIES[kind], engine, quantities(fit.groups["posterior"], COMPARED), exact[key]))
    return rows


def rows_of(seed, name):
    with serial_blas():
        rows = (gaussian_rows if name in LAYOUTS else family_rows)(name, seed)
    print(*rows, sep="\n", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", default=[*LAYOUTS, *FAMILIES])
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    print("| Engine | Data | Largest shift of a mean, in sd | Ratios of sds | `verify`'s largest shift |")
    print("| --- | --- | --- | --- | --- |", flush=True)
    repeat(partial(rows_of, arguments.seed), arguments.rows)
