"""The spectral posterior against the dense one, on two variables at 4 stations for 60 steps.

Ranges and variances are compared as logarithms: their heavy tails make a raw sd mostly noise.
"""

import numpy as np
from common import diagnostics, gaps, repeat

import bayes_stlcm as st

MODEL = st.LCM(
    ["a", "b"],
    [
        st.ProductSum(st.Nugget(), st.Nugget(), k=(0.6, 0.3, 0.1)),
        st.ProductSum(st.Exponential(40), st.Exponential(12), k=(0.6, 0.2, 0.2)),
    ],
    [[[0.3, 0.5], [0.5, 20]], [[1, 6], [6, 90]]],
)
CASES = [(0.0, 1), (0.1, 1), (0.1, 12), (0.3, 1), (0.3, 12)]


def quantities(fit):
    """All parameters, shape (draws, quantities)."""
    draws = {name: x.values.reshape(-1, *x.shape[2:]) for name, x in fit.groups["posterior"].items()}
    columns = [draws["K"], draws["coefficient"][:, 0], np.log(draws["space_range_2"]), np.log(draws["time_range_2"])]
    for j in (1, 2):
        columns += [draws[f"k_{j}"], draws[f"correlation_{j}"][:, 0, 1], np.log(draws[f"B_{j}"].diagonal(0, 1, 2))]
    return np.column_stack(columns)


def case(setting):
    (share, run), rng = setting, np.random.default_rng(0)
    whole = st.simulate(MODEL, rng.uniform(0, 40, (4, 2)), range(60))
    masks = [gaps(whole, share, rng, run) for _ in range(20)]
    data = whole.subset(~min(masks, key=lambda mask: abs(mask.mean() - share)))
    options = {"scales": 1, "period": 0, "progress": False}
    fits = st.fit(data, engine="dense", draws=800, **options), st.fit(data, engine="spectral", draws=3000, **options)
    exact, ours = map(quantities, fits)
    shift, ratio = (
        np.abs(ours.mean(axis=0) - exact.mean(axis=0)) / exact.std(axis=0),
        ours.std(axis=0) / exact.std(axis=0),
    )
    print(
        f"{1 - len(data) / len(whole):.0%} missing in runs of {run}: means within {shift.max():.2f} sd; "
        f"sd ratios {ratio.min():.2f} to {ratio.max():.2f} (dense: {diagnostics(fits[0])})",
        flush=True,
    )


if __name__ == "__main__":
    repeat(case, CASES)
