"""How long chains run: a warm-up, and then stretches until they agree or the fit's work is spent."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bayes_stlcm.bayes.sampling.chains import Chains, Stretch
from bayes_stlcm.bayes.sampling.coordinates import Coordinates, Skew, term_basis
from bayes_stlcm.bayes.sampling.diagnostics import Convergence, Monitor
from bayes_stlcm.bayes.sampling.hamiltonian import HamiltonianChains
from bayes_stlcm.bayes.sampling.nuts import NutsChains
from bayes_stlcm.bayes.sampling.settings import FEWEST_DRAWS, Settings
from bayes_stlcm.bayes.search.mode import Gaussian
from bayes_stlcm.bayes.search.posterior import SETTLED, Posterior

CHAINS = 2
WINDOWS = (0.05, 0.1, 0.15, 0.3, 0.4)  # shares of the warm-up; the chains learn after each
ARRIVING = 2  # the first windows, which are forgotten
TUNE_EACH = 6  # draws of the warm-up for each parameter
TUNE = (240, 800)  # at least and at most
WARM_UP_SHARE = 0.15  # of the work that is left
TURN_SHARE = 0.02  # of the fit's work, for the draws between two corrections
HIGHER_MODE = 2.0  # a draw whose log density tops the mode's by this much shows a better one
DRAWS = 500  # of each chain, before they are first judged
MOST_DRAWS = 8000
SHORTEST_STRETCH = 100
GENTLEST = 0.98  # the target_accept beyond which a divergence is not met by starting again


class Run(NamedTuple):
    """The chains' kept draws, and how they ended.

    Attributes
    ----------
    discarded : int
        The draws of all chains that were thrown away after a divergence.
    out_of_work : bool
        Whether the budget stopped chains that would have gone on.
    """

    stretch: Stretch
    convergence: Convergence
    discarded: int = 0
    out_of_work: bool = False


def coordinates_of(posterior: Posterior) -> Coordinates:
    """Those at the mode, as yet with no skew."""
    mode = posterior.locate()
    basis = term_basis(posterior.size, posterior.blueprint.roles.terms, posterior.density.places)
    return Coordinates(Skew.none(posterior.size), basis, posterior.spread, mode.centre)


def new_chains(posterior: Posterior, settings: Settings, seeds: Iterator[int]) -> Chains:
    """Chains that start scattered about the mode."""
    coordinates = coordinates_of(posterior)
    frame = coordinates.frame_at(posterior.locate())
    rng = np.random.default_rng(next(seeds))
    points = coordinates.place(frame.place(rng.uniform(-1, 1, (settings.chains or CHAINS, posterior.size)))).x
    for x in points:
        if not np.isfinite(posterior.density(x, False)[0]):
            x[:] = posterior.locate().centre
    kind = NutsChains if settings.sampler == "nuts" else HamiltonianChains
    density = posterior.density
    return kind(density, density.work, coordinates, frame, points, settings.target_accept, seeds, posterior.effort)


def heights_above_mode(posterior: Posterior, stretch: Stretch) -> np.ndarray:
    """The log densities of all chains' draws (n,) less the mode's, with the coefficients integrated out.

    They are those of the density that the mode was sought in, which has no discrepancy.
    """
    mode = posterior.locate().centre
    draws = np.concatenate(stretch.draws)
    grown = posterior.spread.log_growth(draws - mode)
    heights = stretch.statistics["lp"].ravel() + grown.sum(axis=1) - posterior.density(mode, False)[0]
    if (discrepancy := posterior.density.discrepancy) is not None:
        heights -= np.array([discrepancy(x)[0] for x in draws]) - discrepancy(mode)[0]
    return heights


def warmed_up(posterior: Posterior, settings: Settings, seeds: Iterator[int]) -> Chains:
    """New chains after their warm-up. If that finds a higher mode, the search starts again from there, once."""
    chains = new_chains(posterior, settings, seeds)
    stretch = warm_up(chains, posterior, settings.tune)
    mode = posterior.locate().centre
    heights = heights_above_mode(posterior, stretch)
    if heights.max() > HIGHER_MODE and posterior.affordable():
        posterior.restart(np.concatenate(stretch.draws)[heights.argmax()])
        if posterior.locate().distance(mode) > SETTLED:
            chains = new_chains(posterior, settings, seeds)
            warm_up(chains, posterior, settings.tune)
    return chains


def warm_up(chains: Chains, posterior: Posterior, tune: int | None) -> Stretch:
    """Find the posterior's bulk and shape, in ``tune`` draws of each chain or in as many as can be afforded."""
    effort = posterior.effort
    wanted = tune or int(np.clip(TUNE_EACH * posterior.size, *TUNE))
    work = np.inf if tune else WARM_UP_SHARE * effort.left
    effort.stage("Warming up", 0.4, min(work, wanted * chains.draw_work))
    stretches = []
    for window, share in enumerate(WINDOWS):
        draws = share * min(wanted, work / chains.draw_work)
        if window == ARRIVING:
            chains.forget()
        stretches.append(chains.run(max(round(draws), 2), tuning=True))
        if window == ARRIVING + 1:
            measure_spread_anew(chains, posterior)
        chains.learn()
    return Stretch.joined(stretches, 1)


def recent_draws(chains: Chains, turn: int) -> np.ndarray:
    """Draws (N, d) for a ``turn`` of correcting: first the warm-up's, and then new ones under the corrected density."""
    if not turn:
        return np.vstack(chains.visited)
    draws = int(np.clip(TURN_SHARE * chains.effort.limit / chains.draw_work, FEWEST_DRAWS, SHORTEST_STRETCH // 2))
    chains.run(draws // 4, tuning=True)  # on their way to the corrected posterior
    chains.run(draws, tuning=True)
    chains.learn()
    return chains.visited[-1]


def measure_spread_anew(chains: Chains, posterior: Posterior) -> None:
    """Offer the chains the coefficients' spread amid their draws, since the mode may be untypical."""
    middle = Gaussian(np.vstack(chains.visited).mean(axis=0), posterior.locate().scale)
    spread = posterior.measure_spread(middle, int(0.05 * posterior.effort.left / chains.work))
    if spread.places.size:
        chains.consider(spread, middle.centre)


def run_for(chains: Chains, draws: int) -> Stretch:
    """Exactly so many ``draws`` of each chain, whatever their work."""
    work = draws * chains.draw_work
    chains.effort.stage("Sampling", 0.95, work, work)
    stretches = []
    done = 0
    while done < draws:
        if done:
            chains.learn()
        stretches.append(chains.run(min(max(done, DRAWS // 2), draws - done)))
        done += stretches[-1].length
    return Stretch.joined(stretches, 1)


def run_until_agreed(chains: Chains, monitor: Monitor) -> Run:
    """Stretches until the diagnostics are met, or the work is spent.

    After a divergence the chains start again with shorter steps, if the work that is left can replace their draws.
    """
    effort = chains.effort
    kept: list[Stretch] = []
    discarded = 0
    wanted = DRAWS
    while True:
        length = sum(stretch.length for stretch in kept)
        # A long way is made in steps, between which the chains learn.
        affordable = int(effort.left / chains.draw_work)
        # The work of a draw is only foreseen, so the last of it is spent in halves.
        draws = min(wanted - length, max(length, DRAWS // 2), max(affordable // 2, min(affordable, SHORTEST_STRETCH)))
        most = min(effort.left, (MOST_DRAWS - length) * chains.draw_work)
        planned = min((wanted - length) * chains.draw_work, most)
        until = 0.4 + 0.55 * min((effort.spent + planned) / (effort.spent + most + 1), 1) ** 0.5
        effort.stage("Sampling" if length < DRAWS else "Sampling on, until the chains agree", until, planned, most)
        kept.append(chains.run(max(draws, FEWEST_DRAWS)))
        length += kept[-1].length
        affordable = int(effort.left / chains.draw_work)
        if kept[-1].statistics["diverging"].any() and chains.target_accept < GENTLEST and affordable > 2 * length:
            discarded += length * len(chains.points)
            chains.target_accept = 1 - (1 - chains.target_accept) / 3
            chains.learn()
            chains.run(SHORTEST_STRETCH // 4, tuning=True)
            kept = []
            wanted = DRAWS
            continue
        out_of_work = affordable < min(SHORTEST_STRETCH, length / 10)
        if length >= wanted or out_of_work:
            stretch = Stretch.joined(kept, 1)
            last = out_of_work or length >= MOST_DRAWS
            convergence = monitor.judge(stretch.draws, thoroughly=last)
            if last or convergence.enough:
                return Run(stretch, convergence, discarded, out_of_work=not convergence.enough)
            wanted = int(np.clip(length * convergence.lacking, length + SHORTEST_STRETCH, min(2 * length, MOST_DRAWS)))
        chains.learn()
