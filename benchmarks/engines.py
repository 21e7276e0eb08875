"""The spectral and Vecchia posteriors against the dense one, on two variables at 4 stations for 80 steps."""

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
CASES = [(0.0, 1), (0.1, 1), (0.1, 16), (0.3, 1), (0.3, 16)]


def case(setting):
    (share, run), rng = setting, np.random.default_rng(0)
    data = st.simulate(MODEL, rng.uniform(0, 40, (4, 2)), range(80))
    masks = [gaps(data, share, rng, run) for _ in range(20)]
    data = data.subset(~min(masks, key=lambda mask: abs(mask.mean() - share)))
    options = {"scales": 1, "period": 0, "progress": False}
    fits = {e: st.fit(data, engine=e, draws=n, **options) for e, n in (("dense", 1000), ("spectral", 2000), ("vecchia", 500))}
    dense, lines = fits.pop("dense"), []
    for engine, fit in fits.items():
        shifts, ratios = [], []
        for name in ("K", "k_1", "k_2", "B_1", "B_2", "correlation_1", "correlation_2", "space_range_2", "time_range_2", "coefficient"):
            exact, ours = (f.groups["posterior"][name].stack(s=("chain", "draw")).values for f in (dense, fit))
            if name.startswith(("B", "space", "time")):  # heavy tails make the sd of a raw scale mostly noise
                exact, ours = (np.log(np.diagonal(x).T if x.ndim == 3 else x) for x in (exact, ours))
            varies = exact.std(axis=-1) > 1e-9
            shifts += list(np.abs(ours.mean(axis=-1) - exact.mean(axis=-1))[varies] / exact.std(axis=-1)[varies])
            ratios += list(ours.std(axis=-1)[varies] / exact.std(axis=-1)[varies])
        lines.append(
            f"{1 - len(data) / 640:.0%} missing in runs of {run}, {engine}: means within {max(shifts):.2f} sd; "
            f"sd ratios {min(ratios):.2f} to {max(ratios):.2f} ({diagnostics(fit)}; dense: {diagnostics(dense)})"
        )
    return "\n".join(lines)


if __name__ == "__main__":
    print(*repeat(case, CASES), sep="\n")
