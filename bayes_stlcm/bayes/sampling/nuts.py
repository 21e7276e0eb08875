"""NUTS through nutpie, in coordinates that the curvature at the mode, and then the draws so far, make round."""

import numpy as np
import nutpie
from nutpie.compiled_pyfunc import from_pyfunc

from bayes_stlcm.bayes.sampling.chains import Chains, Stretch
from bayes_stlcm.bayes.search.mode import LogDensity, Mode
from bayes_stlcm.parallel import cores, in_threads

STATISTICS = {"diverging": "diverging", "energy": "energy", "logp": "lp", "n_steps": "n_steps", "depth": "tree_depth"}
FIRMNESS = 10.0  # the draws that the earlier coordinates count for
MOST_SLOPES = 600


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * values**exponent @ vectors.T


def rounded(density: LogDensity, frame: Mode, draws: np.ndarray) -> Mode:
    """Coordinates in which the ``draws`` (n, d) and their gradients have the same covariance.

    For a Gaussian those are exactly round, even from few draws. nutpie adapts by the same rule.
    """
    x = draws[:: 1 + len(draws) // MOST_SLOPES]
    z = np.linalg.solve(frame.scale, (x - x.mean(axis=0)).T).T
    g = np.array([slope for _, slope in in_threads(density, list(x))]) @ frame.scale
    spread, steepness = ((own.T @ own + FIRMNESS * np.eye(x.shape[1])) for own in (z, g - g.mean(axis=0)))
    root = _power(steepness, 0.5)
    change = np.linalg.solve(root, _power(root @ spread @ root, 0.25))
    # Axes along which the draws are still widest are mixed worst; nutpie then adapts each on its own.
    white = np.linalg.solve(change, z.T)
    return Mode(x.mean(axis=0), frame.scale @ change @ np.linalg.eigh(white @ white.T)[1])


class Nuts(Chains):
    """Each stretch tunes its step size anew."""

    name, further = "NUTS", 500

    def warm_up(self, words: str, until: float) -> Stretch:
        return self.run(max(self.settings.tune // 2, 10), words, until)

    def run(self, draws: int, words: str, until: float) -> Stretch:
        (chains, count, d), tune = self.visited.shape, max(self.settings.tune // 4, 10)
        self.progress.stage(words, until, chains * (draws + tune), counted=True)
        frame = Mode.standard(d)
        if count > 1:
            frame = rounded(self.density, frame, self.visited[:, 1:].reshape(-1, d))
        parts, width, seed = [], self.settings.cores or cores(), next(self.seeds)
        for first in range(0, chains, width):
            starts = enumerate(self.visited[first : first + width, -1], first)
            running = [self._launch(frame, start, draws, tune, seed + chain) for chain, start in starts]
            try:
                while running:
                    trace = running[0].wait()
                    running.pop(0)
                    statistics = {ours: trace.sample_stats[theirs].values for theirs, ours in STATISTICS.items()}
                    parts.append(Stretch(trace.posterior["x"].values, statistics))
            finally:
                for unfinished in running:
                    unfinished.cancel()
        stretch = Stretch.joined(parts, 0)
        self.visited = np.concatenate([self.visited, stretch.draws], axis=1)
        return stretch

    def _launch(self, frame: Mode, start: np.ndarray, draws: int, tune: int, seed: int) -> nutpie.sample:
        centre, scale = frame

        def logp(z: np.ndarray) -> tuple[float, np.ndarray]:
            value, slope = self.density(centre + scale @ z)
            return value, slope @ scale

        def expand(z: np.ndarray) -> dict[str, np.ndarray]:
            self.progress.advance()
            return {"x": centre + scale @ z}

        z, outputs = np.linalg.solve(scale, start - centre), ([np.dtype(float)], [centre.shape], ["x"])
        model = from_pyfunc(
            centre.size, lambda: logp, lambda *_: expand, *outputs, make_initial_point_fn=lambda _: z.copy()
        )
        # A blocking call would take Ctrl-C as a wish for the draws so far.
        quiet = {"progress_bar": False, "save_warmup": False, "blocking": False}
        steps = {"target_accept": self.settings.target_accept, "maxdepth": 7}
        return nutpie.sample(model, draws=draws, tune=tune, chains=1, cores=1, seed=seed, **steps, **quiet)
