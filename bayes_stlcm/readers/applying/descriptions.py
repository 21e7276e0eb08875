"""The columns of text that describe the stations, such as their names and types."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_stlcm.data.names import listing, matching, split_unit
from bayes_stlcm.data.observations import Data
from bayes_stlcm.readers.applying.covariates import as_classes, classes_of, indicators
from bayes_stlcm.readers.applying.locating import Located
from bayes_stlcm.readers.applying.places import Places
from bayes_stlcm.readers.applying.sites import Sites
from bayes_stlcm.readers.cells.numbers import BLANKS
from bayes_stlcm.readers.options import Options
from bayes_stlcm.readers.table import Notes, determines, distinct_text, firsts, groups

MOST_PLACES = 20_000  # more are a track or a scatter of samples, and no network of stations
FIRST_ROWS = 2000  # which show most of the columns that change, at little cost


def fixed_texts(located: Located, variables: Collection[str], options: Options) -> dict[str, pd.Series]:
    """The columns, other than the ``variables``, in which no station has two texts and some has one."""
    places = located.places
    if len(places.points) > MOST_PLACES:
        return {}
    station = groups(places.stations, np.where(places.stations == "", groups(*places.plane.T), -1))[places.spot]
    found = {}
    for name in located.roles.having("ignore", "covariate"):
        cells = located.table.cells[name]
        if name in variables or cells.dtype.kind not in "Ob":
            continue
        if not _is_fixed(cells.iloc[:FIRST_ROWS], station[:FIRST_ROWS]) or not _is_fixed(cells, station):
            continue
        if _texts(cells)[1].any() and not located.numbers(name, options, Notes(lenient=True)).is_numeric:
            found[name] = cells
    return found


def _texts(cells: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """Codes (n,) into the distinct texts, of which those that stand for nothing are "". "None" is a class."""
    codes, texts = distinct_text(cells)
    return codes, np.array(["" if text.casefold() in BLANKS - {"none"} else text for text in texts], dtype=object)


def _is_fixed(cells: pd.Series, station: np.ndarray) -> bool:
    codes, texts = _texts(cells)
    given = (texts != "")[codes]
    kind = groups(np.array([text.casefold() for text in texts], dtype=object))[codes]
    return not given.any() or determines(station[given], kind[given])


def descriptions_of(columns: Mapping[str, pd.Series], places: Places, sites: Sites) -> dict[str, dict[str, str]]:
    """The text of each site and of each member of a shared one, from ``columns`` that run over the rows of places."""
    found = {}
    for header, cells in columns.items():
        codes, texts = _texts(cells)
        rows = np.flatnonzero((texts != "")[codes])
        by_station: dict[str, str] = {}
        for row in rows[firsts(groups(places.spot[rows]))]:
            spot = places.spot[row]
            site = sites.names[sites.of_spot[spot]]
            by_station[places.stations[spot] if site in sites.members else site] = texts[codes[row]]
        if by_station:
            found[split_unit(header)[0]] = with_shared_sites(by_station, sites.members)
    return found


def with_shared_sites(texts: Mapping[str, str], members: Mapping[str, tuple[str, ...]]) -> dict[str, str]:
    """``texts`` by station, with those of the ``members`` of each shared site joined under its name."""
    joined = {
        site: " + ".join(dict.fromkeys(texts[name] for name in names if name in texts))
        for site, names in members.items()
    }
    return {**texts, **{site: text for site, text in joined.items() if text}}


def classes_at_sites(data: Data, column: str, known: list[str] | None = None) -> dict[str, np.ndarray]:
    """A description as covariates (sites,): ``known`` indicators, or its own. A shared site has its members' mean."""
    texts = data.descriptions[column]
    members = [data.members.get(station, (station,)) for station in data.stations]
    site = np.repeat(np.arange(len(members)), list(map(len, members)))
    cells = pd.Series([texts.get(name, "") for names in members for name in names], dtype=object)
    found = indicators(cells, known) if known else as_classes(cells, column, listing(cells, 3))
    return {name: pd.Series(values).groupby(site).mean().to_numpy() for name, values in found.items()}


def with_classes(data: Data, column: str, known: list[str] | None = None) -> Data:
    """``data`` with a description among their covariates, as if it had been read as one."""
    if column in data.covariates or classes_of(column, data.covariates):
        return data
    whole, side = data.joined()
    added = {name: values[whole.site] for name, values in classes_at_sites(data, column, known).items()}
    return replace(whole, covariates={**whole.covariates, **added}).censor(side)


def with_classes_of(data: Data, like: Data) -> Data:
    """``data`` with those of their descriptions that describe all stations, and that ``like`` has as covariates."""
    for column, texts in data.descriptions.items():
        known = classes_of(column, like.covariates)
        if (known or matching(column, list(like.covariates))) and texts.keys() >= set(data.stations):
            data = with_classes(data, column, known)
    return data
