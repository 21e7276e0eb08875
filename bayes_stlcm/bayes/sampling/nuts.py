"""NUTS through nutpie, for those who ask for it."""

from dataclasses import dataclass

import numpy as np
import nutpie
from nutpie.compiled_pyfunc import from_pyfunc

from bayes_stlcm.bayes.sampling.chains import Chains, Stretch
from bayes_stlcm.parallel import cores

STATISTICS = {"diverging": "diverging", "energy": "energy", "logp": "lp", "n_steps": "n_steps", "depth": "tree_depth"}
STEP_TUNING = 30  # draws with which each stretch tunes its step size anew
DEEPEST = 7


@dataclass
class NutsChains(Chains):
    """Chains of NUTS. ``steps`` is the mean number of gradients in a draw of the last stretch."""

    steps: float = 15.0

    title = "NUTS"

    @property
    def draw_work(self) -> float:
        return len(self.points) * self.steps * self.work

    def _stretch(self, draws: int, tuning: bool) -> Stretch:
        seed = next(self.seeds)
        parts = []
        for first in range(0, len(self.points), cores()):
            starts = enumerate(self.points[first : first + cores()], first)
            running = [self._launch(x, draws, seed + chain) for chain, x in starts]
            try:
                while running:
                    trace = running[0].wait()
                    running.pop(0)
                    statistics = {ours: trace.sample_stats[theirs].values for theirs, ours in STATISTICS.items()}
                    placed = self.coordinates.place(self.frame.place(trace.posterior["z"].values))
                    statistics["lp"] = statistics["lp"] - placed.log_volume
                    parts.append(Stretch(placed.x, statistics))
            finally:
                for unfinished in running:
                    unfinished.cancel()
        stretch = Stretch.joined(parts, 0)
        self.steps = float(stretch.statistics["n_steps"].mean())
        self._add_gradients_at(np.concatenate(stretch.draws))
        return stretch

    def _launch(self, x: np.ndarray, draws: int, seed: int) -> nutpie.sample:
        def logp(z: np.ndarray) -> tuple[float, np.ndarray]:
            point = self.evaluate(z)
            return point.logp, point.d_z

        def recorded(z: np.ndarray) -> dict[str, np.ndarray]:
            return {"z": z.copy()}

        start = self.standardized(x)
        model = from_pyfunc(
            x.size,
            lambda: logp,
            lambda *_: recorded,
            [np.dtype(float)],
            [x.shape],
            ["z"],
            make_initial_point_fn=lambda _: start.copy(),
        )
        return nutpie.sample(
            model,
            draws=draws,
            tune=STEP_TUNING,
            chains=1,
            cores=1,
            seed=seed,
            target_accept=self.target_accept,
            maxdepth=DEEPEST,
            progress_bar=False,
            save_warmup=False,
            blocking=False,  # a blocking call would take Ctrl-C as a wish for the draws so far
        )
