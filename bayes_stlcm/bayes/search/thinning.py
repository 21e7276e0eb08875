"""A part of a large data set that shows its structure at a small share of the cost."""

import numpy as np

from bayes_stlcm.adaptation.start import with_other_data
from bayes_stlcm.data.observations import Data
from bayes_stlcm.observation.study import Study
from bayes_stlcm.solvers.neighbours import blocks_of

SEARCHED_SERIES = 90
SHORTEST_RECORD = 20  # times; a lattice with fewer is thinned as scattered values are
SEARCHED_VALUES = 1000
TILE = 64  # values
FEWEST_STATIONS = 3  # of each variable


def thinned(study: Study, parts: frozenset[str]) -> Study:
    """Some stations of a large network, or some tiles of many scattered values; else ``study`` itself."""
    whole, side = study.data.joined()
    lattice = study.data.lattice
    if lattice is not None and lattice.t.size >= SHORTEST_RECORD:
        if lattice.shape[0] < 1.5 * SEARCHED_SERIES:
            return study
        kept = _some_stations(whole, round(lattice.shape[0] / SEARCHED_SERIES))
    elif len(whole) > 3 * SEARCHED_VALUES:
        kept = _some_tiles(whole)
    else:
        return study
    if _measures(whole, kept).sum(axis=1).min() < FEWEST_STATIONS:
        return study
    return with_other_data(study, whole.subset(kept).censor(side[kept]), parts)


def _measures(data: Data, rows: np.ndarray | slice) -> np.ndarray:
    """Whether each variable has any of the ``rows`` at each station, shape (p, stations)."""
    measures = np.zeros((len(data.variables), len(data.station_xy)), dtype=bool)
    measures[data.variable[rows], data.station[rows]] = True
    return measures


def _some_stations(data: Data, every: int) -> np.ndarray:
    """Whether each value is at one of every so many stations, shape (n,).

    Stations are dealt by their rarest variable, so that each keeps its share, and then by their distance from the
    network's middle. Neither depends on their names, on their order, or on which way is north.
    """
    measures = _measures(data, slice(None))
    stations = data.station_xy
    rarest = np.where(measures, measures.sum(axis=1)[:, None], len(stations)).min(axis=0)
    distance = np.linalg.norm(stations - stations.mean(axis=0), axis=1)
    return np.isin(data.station, np.lexsort([distance, rarest])[::every])


def _some_tiles(data: Data) -> np.ndarray:
    """Whether each value lies in one of some compact tiles that are spread over the data, shape (n,).

    A tile reaches through all depths, and is larger for them, so that it holds several stations and times.
    """
    centred = data.plane[data.site] - data.plane[data.site].mean(axis=0)
    along_its_axes = centred @ np.linalg.eigh(centred.T @ centred)[1]
    points = np.column_stack([along_its_axes, data.t - data.t.mean()]) / data.scales[[0, 0, 1]]
    tiles = blocks_of(points, round(TILE * np.sqrt(data.depths_each)))
    tiles.sort(key=lambda tile: float(np.linalg.norm(points[tile].mean(axis=0))))
    kept = np.zeros(len(data), dtype=bool)
    kept[np.concatenate(tiles[:: len(data) // SEARCHED_VALUES])] = True
    return kept
