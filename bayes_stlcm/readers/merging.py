"""Laying new results over a record. One replaces the result of the same station, depth, variable and time."""

import re
from dataclasses import dataclass, replace
from itertools import count
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from bayes_stlcm.data.observations import Data
from bayes_stlcm.data.record import CovariateRecord, nearby
from bayes_stlcm.data.samples import Replicates, Twins
from bayes_stlcm.readers.applying.depths import with_depth_as_covariate
from bayes_stlcm.readers.applying.descriptions import with_shared_sites
from bayes_stlcm.readers.applying.registry import station_key
from bayes_stlcm.readers.applying.sites import SAME_PLACE
from bayes_stlcm.readers.gridded.covariates import at_stations

Samples = TypeVar("Samples", Replicates, Twins)
_POSITION = re.compile(r" #\d+$")


class Merged(NamedTuple):
    """The whole record, and which of its results, in the order of ``joined``, were ``added`` or ``corrected``.

    ``unchanged`` counts those that were given again as they were. The stations that are ``new`` or have ``moved`` go
    by their names.
    """

    data: Data
    added: np.ndarray
    corrected: np.ndarray
    unchanged: int
    new: list[str]
    moved: list[str]


@dataclass
class _Network:
    """The sites of a record as they grow: the place of each, and the names of the stations there."""

    xy: list[np.ndarray]
    names: list[list[str]]
    new: list[str]
    moved: list[str]

    def __post_init__(self) -> None:
        self._places: dict[str, list[tuple[int, int]]] = {}
        self._first_sites: dict[tuple[float, ...], int] = {}
        for site, names in enumerate(self.names):
            self._first_sites.setdefault(tuple(self.xy[site][:2]), site)
            for member, name in enumerate(names):
                self._places.setdefault(_key(name), []).append((site, member))

    def place(self, name: str, xy: np.ndarray, site: int | None, reach: float) -> tuple[int, int]:
        """The site and the member of a station at ``xy``. A known one within ``reach`` keeps its position.

        Any other joins the ``site``, or gets one of its own.
        """
        known = self._places.get(_key(name), ())
        near = [own for own in known if np.abs(self.xy[own[0]][:2] - xy[:2]).max() <= reach]
        if not near:
            return self._add(self._numbered(name), xy, site)
        if same := [own for own in near if own[0] == site or np.array_equal(self.xy[own[0]][2:], xy[2:])]:
            return same[0]
        other, member = near[0]  # the station at another depth
        return self._add(self.names[other][member], np.append(self.xy[other][:2], xy[2:]), site)

    def _numbered(self, name: str) -> str:
        """The name of a station at a new position. As in one table, each of several has a number."""
        earlier = self._places.get(_key(name), [])
        name = _POSITION.sub("", name)
        (self.moved if earlier else self.new).append(name)
        for site, member in earlier:
            self.names[site][member] += "" if _POSITION.search(self.names[site][member]) else " #1"
        taken = {self.names[site][member].rpartition("#")[2] for site, member in earlier}
        return f"{name} #{next(n for n in count(1) if str(n) not in taken)}" if earlier else name

    def _add(self, name: str, xy: np.ndarray, site: int | None) -> tuple[int, int]:
        if site is None:
            site = len(self.xy)
            self.xy.append(xy)
            self.names.append([])
            self._first_sites.setdefault(tuple(xy[:2]), site)
        self.names[site].append(name)
        self._places.setdefault(_key(name), []).append((site, len(self.names[site]) - 1))
        return site, len(self.names[site]) - 1

    def name_for(self, xy: np.ndarray) -> str:
        """A name for a place that has none: that of the station at its other depths, or an unused one."""
        if (site := self._first_sites.get(tuple(xy[:2]))) is not None:
            return self.names[site][0]
        return next(name for n in count(len(self._first_sites) + 1) if _key(name := f"S{n}") not in self._places)


def _key(name: str) -> str:
    return station_key(_POSITION.sub("", name))


def _stations_at(data: Data) -> list[list[str]]:
    return [list(data.members.get(name, (name,))) for name in data.stations]


def _placed(old: Data, new: Data, network: _Network) -> list[list[tuple[int, int]]]:
    """The site and the member in ``network`` of each station of each site of ``new``; −1 for a site as a whole."""
    nearest, xy = old.sites_at(new.xy), new.xy.copy()
    above = nearby(old.plane, new.plane, 1e-7 * old.extent)  # a new depth must not make a new station by rounding
    xy[above < len(old.xy), :2] = old.plane[above[above < len(old.xy)]]
    unnamed = all(name == f"S{i + 1}" for i, name in zip(new.station_of, new.stations, strict=True))
    found = []
    for i, names in enumerate(_stations_at(new)):
        site = int(nearest[i]) if nearest[i] >= 0 else None
        if site is not None and (unnamed or names == [old.stations[site]]):
            found.append([(site, 0 if len(network.names[site]) == 1 else -1)])
            continue
        own = []
        for name in [network.name_for(xy[i])] if unnamed else names:
            own.append(network.place(name, xy[i], site, SAME_PLACE * old.extent))
            site = own[-1][0]
        found.append(own)
    return found


def _twins(results: Data, side: np.ndarray, names: list[list[str]], members: list[tuple[str, ...]]) -> Twins:
    """What each station measured, at the sites that are to have several ``members``. ``names`` are theirs so far."""
    own = results.twins
    alone = np.array(
        [len(all_) > 1 and len(some) == 1 and some[0] in all_ for some, all_ in zip(names, members, strict=True)]
    )
    rows = np.flatnonzero(alone[results.site] & (side == 0))
    index = np.append(own.index, rows)
    earlier = np.append(own.member, np.zeros(rows.size, dtype=np.int64))
    member = [members[site].index(names[site][k]) for site, k in zip(results.site[index], earlier, strict=True)]
    return Twins(index, np.append(own.values, results.values[rows]), np.array(member, dtype=np.int64))


def _one_after_another(first: Samples, second: Samples, offset: int) -> Samples:
    second = replace(second, index=second.index + offset)
    return type(first)(**{name: np.append(column, getattr(second, name)) for name, column in vars(first).items()})


def _stacked(old: Data, new: Data) -> Data:
    """The results of ``old``, then those of ``new``, with the covariates of ``old``. Both have the same sites."""
    covariates = {}
    for name, values in old.covariates.items():
        given = new.covariates.get(name, np.full(len(new), np.nan))
        if np.isnan(given).any():
            given = np.where(np.isnan(given), at_stations(old, name, new.xy[new.site], new.t), given)
        covariates[name] = np.append(values, given)
    return replace(
        old,
        site=np.append(old.site, new.site),
        variable=np.append(old.variable, new.variable),
        t=np.append(old.t, new.t),
        values=np.append(old.values, new.values),
        covariates=covariates,
        replicates=_one_after_another(old.replicates, new.replicates, len(old)),
        outvoted=_one_after_another(old.outvoted, new.outvoted, len(old)),
        twins=_one_after_another(old.twins, new.twins, len(old)),
    )


def _with_other_twins(
    both: Data, side: np.ndarray, successor: np.ndarray, speakers: dict[int, set[int]]
) -> tuple[Data, np.ndarray]:
    """Give a new result at a shared site the old values of the stations there that did not report again.

    ``successor`` (n,) is the row that replaces each row, or −1. ``speakers`` has each site's members in the new table.
    """
    twins, values, side = both.twins, both.values.copy(), side.copy()
    stated = set(zip(twins.index.tolist(), twins.member.tolist(), strict=True))
    index = twins.index.copy()
    for k in np.flatnonzero(successor[twins.index] >= 0):
        row, member = successor[twins.index[k]], twins.member[k]
        here = speakers[both.site[row]]
        # A limit does not say whose it is.
        replaced = member in here if side[row] else (row, member) in stated
        if not replaced and -1 not in here:
            index[k] = row
    rows = np.unique(index[index != twins.index])
    if not rows.size:
        return both, side
    pooled = np.isin(index, rows)
    means = pd.Series(twins.values[pooled]).groupby(index[pooled]).mean().to_numpy()
    below = rows[(side[rows] < 0) & (values[rows] < means)]
    outvoted = _one_after_another(both.outvoted, Replicates(below, values[below]), 0)
    values[rows], side[rows] = means, 0
    several = pooled & (np.bincount(index)[index] > 1)
    others = ~np.isin(both.replicates.index, rows)
    kept = Replicates(both.replicates.index[others], both.replicates.values[others])
    replicates = _one_after_another(kept, Replicates(index[several], twins.values[several]), 0)
    return replace(
        both, values=values, replicates=replicates, outvoted=outvoted, twins=replace(twins, index=index)
    ), side


def _in_order(samples: Samples) -> Samples:
    order = np.lexsort((getattr(samples, "member", samples.index), samples.index))
    return type(samples)(**{name: column[order] for name, column in vars(samples).items()})


def _descriptions(
    records: tuple[Data, Data], names: tuple[list[list[str]], list[list[str]]], members: dict[str, tuple[str, ...]]
) -> dict[str, dict[str, str]]:
    """Those of both ``records``, under the ``names`` that their stations now have. The second's count."""
    found: dict[str, dict[str, str]] = {}
    for data, renamed in zip(records, names, strict=True):
        pairs = [pair for own in zip(_stations_at(data), renamed, strict=True) for pair in zip(*own, strict=True)]
        for column, texts in data.descriptions.items():
            found.setdefault(column, {}).update({now: texts[name] for name, now in pairs if name in texts})
    return {column: with_shared_sites(texts, members) for column, texts in found.items()}


def _record(old: Data, new: Data, xy: np.ndarray) -> CovariateRecord:
    """The record of ``old`` under that of ``new``, whose sites have come to lie at ``xy``."""
    given = new.record
    if given is old.record or not old.record.covariates:
        return old.record
    distance, site = KDTree(new.xy).query(given.xy)
    places = np.where(distance[:, None] == 0, xy[site], given.xy)
    covariates = {name: values for name, values in given.covariates.items() if name in old.covariates}
    return old.record.overlaid(CovariateRecord(places, given.place, given.t, covariates))


def merged(old: Data, new: Data) -> Merged:
    """``old`` with the results of ``new``, which is in its frame and units. Nothing of ``old`` is only withdrawn."""
    network = _Network(list(old.xy), _stations_at(old), [], [])
    placed = _placed(old, new, network)
    xy = np.array(network.xy)
    members = [tuple(sorted(names)) for names in network.names]
    stations = [" + ".join(names) for names in members]
    shared = {name: names for name, names in zip(stations, members, strict=True) if len(names) > 1}
    site_of = np.array([own[0][0] for own in placed])
    new_names = [[network.names[site][k] if k >= 0 else stations[site] for site, k in own] for own in placed]
    old_names = [network.names[site][: len(names)] for site, names in enumerate(_stations_at(old))]
    speakers: dict[int, set[int]] = {}
    for site, names in zip(site_of.tolist(), new_names, strict=True):
        own = members[site]
        speakers.setdefault(site, set()).update(own.index(name) if name in own else -1 for name in names)

    (first, first_side), (second, second_side) = old.joined(), new.joined()
    first = replace(first, xy=xy, twins=_twins(first, first_side, old_names, members[: len(old_names)]))
    twins = _twins(second, second_side, new_names, [members[site] for site in site_of])
    second = replace(second, xy=xy, site=site_of[second.site], twins=twins)
    both, side = _stacked(first, second), np.append(first_side, second_side)

    # Sites are numbered from west to east, as in one table. An old result comes just before the one that replaces it.
    by_place = np.lexsort(xy.T[::-1]) if len(xy) > len(old.xy) else np.arange(len(xy))
    number = np.argsort(by_place)
    moment = np.round(both.t / old.step, 6)
    order = np.lexsort((moment, number[both.site], both.variable))
    same = np.all([np.diff(column[order]) == 0 for column in (moment, both.site, both.variable)], axis=0)
    before, after = order[:-1][same], order[1:][same]
    successor = np.full(len(both), -1)
    successor[before] = after
    both, side = _with_other_twins(both, side, successor, speakers)

    added, corrected = np.arange(len(both)) >= len(first), np.zeros(len(both), dtype=bool)
    added[after] = False
    corrected[after] = ~np.isclose(both.values[after], both.values[before], 1e-12, 0) | (side[after] != side[before])
    kept = order[successor[order] < 0]
    whole = replace(
        both,
        stations=tuple(stations[site] for site in by_place),
        xy=xy[by_place],
        site=number[both.site],
        members=shared,
        record=_record(old, new, xy[site_of]),
        descriptions=_descriptions((old, new), (old_names, new_names), shared),
        rasters=new.rasters,
    ).subset(kept)
    data = with_depth_as_covariate(whole).censor(side[kept])
    data = replace(data, **{name: _in_order(getattr(data, name)) for name in ("replicates", "outvoted", "twins")})  # type: ignore[arg-type]
    kept = kept[np.argsort(side[kept] != 0, kind="stable")]
    return Merged(data, added[kept], corrected[kept], after.size - int(corrected.sum()), network.new, network.moved)
