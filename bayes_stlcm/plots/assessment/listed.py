"""One statistic at stations, at other places or in zones, as rows that a report can word."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from bayes_stlcm.assessment.tables import as_table
from bayes_stlcm.data.names import key
from bayes_stlcm.data.observations import Data
from bayes_stlcm.plots.captions import fact
from bayes_stlcm.plots.numerals import Figures, chance, exact, percent
from bayes_stlcm.plots.stations import is_silent
from bayes_stlcm.plots.style import unit_label
from bayes_stlcm.prediction.depths import depth_unit, depth_words

DESCRIBING = ("name", "type")  # the columns of the stations that a report shows, if the data have such
OUTSIDE = 0.01  # of a period; more than this before or after a station's record is flagged


@dataclass(frozen=True)
class Listed:
    """A statistic of a ``result`` of ``assess``.

    Attributes
    ----------
    rows : DataFrame
        As of ``as_table``. At stations, ``silent`` marks those that measured nothing, and ``site`` is the data's.
    """

    result: xr.Dataset
    name: str
    rows: pd.DataFrame
    figures: Figures

    @property
    def label(self) -> str:
        """At stations a condition is seen to hold or not, and is no chance."""
        label = fact(self.result, "label", self.name)
        return label.removeprefix("chance of ") if "silent" in self.rows else label

    @property
    def units(self) -> str:
        return fact(self.result, "units", self.name)

    @property
    def limit(self) -> float:
        return self.result["threshold"].sel(variable=self.name).item()

    @property
    def interval(self) -> str:
        return f"{percent(self.result.attrs['level'])} interval"

    @property
    def is_share(self) -> bool:
        """Whether it is the share of each zone in which a condition holds."""
        return self.figures.family == "binary" and "zone" in self.rows

    def depth_column(self) -> dict[str, pd.Series]:
        """The rows' depths as text, under their heading; nothing if they have none."""
        if "depth" not in self.rows:
            return {}
        return {unit_label("depth", depth_unit(self.result)): self.rows["depth"].map("{:g}".format)}

    def at_depths(self) -> pd.Series:
        """For each row, words to follow its place or figure: " at depth 5 m", or none."""
        if "depth" not in self.rows:
            return pd.Series("", self.rows.index)
        return self.rows["depth"].map(lambda depth: f" at {depth_words(depth, depth_unit(self.result))}")

    def amount(self, text: str) -> str:
        """A number with the statistic's unit."""
        return f"{text} {self.units}".strip()

    def estimates(self) -> list[str]:
        """Each row's mean, with its interval. The mean of a condition at one place is a chance, which has none."""
        if self.figures.family == "binary" and not self.is_share:
            return self.chances("mean")
        rows = self.rows[["mean", "lower", "upper"]].to_numpy()
        return [self.figures.with_interval(*row) for row in rows]

    def chances(self, column: str = "exceedance") -> list[str]:
        """Each row's. Only what was measured whole is certain."""
        draws = self.result.attrs["draws"]
        rows = zip(self.rows[column], self.rows["measured"], strict=True)
        return [chance(share, draws) if draws and measured < 1 else percent(share) for share, measured in rows]

    def officials(self) -> list[str]:
        """Each row's official figure, on its own side of the limit and of the half that would round it up."""
        rows = zip(self.rows["official"], self.rows["judged"], strict=True)
        return [self.figures.official(official, [self.limit, judged + 0.5]) for official, judged in rows]

    def judged(self) -> list[str]:
        """Each row's figure as it met the limit; nothing if that is the official one throughout."""
        known = self.rows.dropna(subset="judged")
        return [] if (known["judged"] == known["official"]).all() else [exact(value) for value in self.rows["judged"]]


def in_zones(result: xr.Dataset) -> list[Listed]:
    """Each statistic of a result with zones. A zone has no row at a depth at which it holds no place."""
    table = as_table(result)
    if "depth" in table:
        table = table[table.groupby(["zone", "depth"])["mean"].transform("count") > 0]
    return _by_statistic(result, table)


def at_stations(result: xr.Dataset | None, data: Data) -> list[Listed]:
    """Each statistic at those of the places that are stations, in the order of their names and depths."""
    if result is None or "official" not in result:
        return []
    table = as_table(result)
    each = len(table) // result.sizes["place"]
    places = np.column_stack([result[axis] for axis in ("x", "y", "depth") if axis in result.coords])
    table["site"] = np.repeat(data.sites_at(places), each)
    table["silent"] = is_silent(result).transpose("place", "time", "variable").values.ravel()
    given = table.get("station", pd.Series("", table.index))
    table["station"] = given.where(given != "", np.array(data.stations, dtype=object)[table["site"]])
    table = table[table["outside"].notna()]
    if "depth" in table:
        table = table.sort_values("depth", kind="stable")
    return _by_statistic(result, table.sort_values("station", kind="stable", key=_numbers_in_order))


def elsewhere(result: xr.Dataset | None) -> list[Listed]:
    """Each statistic at those of the places that have no official figures."""
    if result is None:
        return []
    table = as_table(result)
    return _by_statistic(result, table[table["outside"].isna()] if "outside" in table else table)


def descriptions(data: Data) -> dict[str, dict[str, str]]:
    """The stations' names and types; or in their place, what else the data say of them."""
    columns = list(data.descriptions)
    usual = [next((column for column in columns if word in key(column)), None) for word in DESCRIBING]
    chosen = list(dict.fromkeys(filter(None, [*usual, *columns])))[: len(DESCRIBING)]
    return {column: dict(data.descriptions[column]) for column in chosen}


def called(station: str, data: Data) -> str:
    """A station in a sentence: by its name, if it has one beside its code."""
    names = (texts.get(station) for column, texts in descriptions(data).items() if "name" in key(column))
    return next(filter(None, names), station)


def capitalized(label: str) -> str:
    return label[:1].upper() + label[1:]


def _by_statistic(result: xr.Dataset, table: pd.DataFrame) -> list[Listed]:
    names = result["variable"].values.tolist() if len(table) else []
    return [Listed(result, name, table[table["statistic"] == name], Figures.of(result, name)) for name in names]


def _numbers_in_order(names: pd.Series) -> pd.Series:
    """So that station 4 comes before station 11."""
    return names.str.replace(r"\d+", lambda digits: digits[0].zfill(20), regex=True)
