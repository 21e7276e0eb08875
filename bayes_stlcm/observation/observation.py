"""How measurements come from the Gaussian field. No other code knows: it asks here."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from bayes_stlcm.data.observations import Data
from bayes_stlcm.data.samples import Censored
from bayes_stlcm.errors import InputError
from bayes_stlcm.observation.families import Continuous, Family
from bayes_stlcm.observation.families.base import Results
from bayes_stlcm.observation.noise import Noise
from bayes_stlcm.observation.warps import Warp, transformed


class SharedSites(NamedTuple):
    """The values that stand for several stations at one place, as arrays (k,).

    Attributes
    ----------
    rows : ndarray of int
    centre : ndarray
        Of the stations' results on the working scale, in the user's units.
    squares, degrees : ndarray
        The sum of their squared deviations on the working scale, and its degrees of freedom.
    """

    rows: np.ndarray
    centre: np.ndarray
    squares: np.ndarray
    degrees: np.ndarray


@dataclass(frozen=True)
class Observation:
    """The measuring of p variables.

    The field has a variable for each of them, in their order. Any further ones that their families need follow.

    Attributes
    ----------
    families : tuple of Family, length p
    noise : Noise
    intervals : bool
        Whether censored results, and values on a bound, count as intervals. If not, the first are left out.
    """

    families: tuple[Family, ...]
    noise: Noise = field(default_factory=Noise)
    intervals: bool = False

    @property
    def fields(self) -> tuple[Family, ...]:
        """The family of each of the field's variables."""
        return (*self.families, *(other for family in self.families for other in family.further_fields().values()))

    def fields_of(self, a: int) -> list[int]:
        """The field's variables behind variable ``a``."""
        counts = [len(family.further_fields()) for family in self.families]
        start = len(self.families) + sum(counts[:a])
        return [a, *range(start, start + counts[a])]

    @property
    def columns(self) -> list[str]:
        """The columns that go with the results: exposures and known errors."""
        return list(dict.fromkeys(family.column for family in self.families if family.column))

    @property
    def exposures(self) -> list[str]:
        """Those of the ``columns`` that a prediction depends on."""
        return list(dict.fromkeys(f.column for f in self.families if f.column and not isinstance(f, Continuous)))

    @property
    def warps(self) -> tuple[Warp, ...]:
        """Those of the ``fields``."""
        return tuple(family.warp for family in self.fields)

    @property
    def powers(self) -> np.ndarray | None:
        """The ``warps``' learned parameters, with 1 for a warp that has none; None if no warp has."""
        found = [warp.learned for warp in self.warps]
        return None if set(found) == {None} else np.array([1.0 if x is None else x for x in found])

    def at(self, powers: Sequence[float] | np.ndarray | None) -> "Observation":
        """The same with other ``powers``."""
        if powers is None:
            return self
        families = (replace(family, warp=family.warp.at(float(powers[a]))) for a, family in enumerate(self.families))
        return replace(self, families=tuple(families))

    def results(self, data: Data) -> tuple[Data, np.ndarray]:
        """The n results that count, and on which side (n,) of its number each lies: −1, 0 or 1.

        The values come first, then any censored results, and then the values again for each further field.
        """
        self.check(*data.joined())
        if self.intervals:
            results, side = self._with_intervals(data)
        else:
            results = replace(data, censored=Censored()).subset(np.arange(len(data))) if data.censored else data
            side = np.zeros(len(data), dtype=np.int8)
        results = self._with_further_fields(self._pooled(results))
        transformed(results, self.warps)  # refuses what lies outside a warp's domain
        return results, np.append(side, np.zeros(len(results) - side.size, dtype=np.int8))

    def check(self, data: Data, side: np.ndarray) -> None:
        """Refuse results that their families cannot give. ``side`` (n,) marks the censored ones."""
        for a, family in enumerate(self.families):
            name, of_variable = data.variables[a], data.variable == a
            if not isinstance(family, Continuous):
                cure = f"Correct it, or fit {name} as continuous (family=, --family {name}=continuous)."
                wrong = of_variable & family.invalid(data.values)
                _refuse(data, wrong, data.values, f"{name} is {family.name}, so each value is {family.domain}", cure)
                _refuse(
                    data, of_variable & (side != 0), data.values, f"{name} is {family.name}, and has no limits", cure
                )
            if family.column is None:
                continue
            if family.column not in data.covariates:
                raise InputError(
                    f"{name} needs the column {family.column!r}, which the data lack. "
                    f"Read them with covariates=[{family.column!r}]."
                )
            column = data.covariates[family.column]
            wrong = of_variable & (side == 0) & ~(column > 0)
            _refuse(
                data, wrong, column, f"The {family.column} of {name} must be above 0", "Correct it, or drop the row."
            )

    def _with_intervals(self, data: Data) -> tuple[Data, np.ndarray]:
        whole, side = data.joined()
        lower, least, upper = np.array([(warp.lower, warp.least, warp.upper) for warp in self.warps])[whole.variable].T
        on_bound = 1 * (whole.values >= upper) - (whole.values <= least)
        values = np.clip(whole.values, lower, upper)
        shared = self.shared_sites(data)
        values[shared.rows] = shared.centre
        return replace(whole, values=values), np.where(side == 0, on_bound, side).astype(np.int8)

    def _pooled(self, results: Data) -> Data:
        """Repeated samples of a variable that cannot be averaged, pooled in its family's way."""
        index, samples = results.replicates.index, results.replicates.values
        for a, family in enumerate(self.families):
            repeated = results.variable[index] == a
            if not family.ordered and repeated.any():
                rows, group = np.unique(index[repeated], return_inverse=True)
                values = results.values.copy()
                values[rows] = family.pooled(samples[repeated], group)
                results = replace(results, values=values)
        return results

    def _with_further_fields(self, results: Data) -> Data:
        names, rows, variables = list(results.variables), [np.arange(len(results))], [results.variable]
        for a, family in enumerate(self.families):
            for ending in family.further_fields():
                rows.append(np.flatnonzero(results.variable == a))
                variables.append(np.full(rows[-1].size, len(names)))
                names.append(names[a] + ending)
        if len(rows) == 1:
            return results
        index = np.concatenate(rows)
        return replace(
            results,
            variables=tuple(names),
            variable=np.concatenate(variables),
            site=results.site[index],
            t=results.t[index],
            values=results.values[index],
            covariates={name: column[index] for name, column in results.covariates.items()},
        )

    def shared_sites(self, data: Data) -> SharedSites:
        """Those of the continuous variables."""
        single = np.setdiff1d(data.outvoted.index, data.replicates.index)
        index = np.concatenate([data.replicates.index, data.outvoted.index, single])
        y = np.concatenate([data.replicates.values, data.outvoted.values, data.values[single]])
        continuous = np.array([isinstance(family, Continuous) for family in self.families])
        counted = data.shared[data.site[index]] & continuous[data.variable[index]]
        y = y[counted]
        rows, group, counts = np.unique(index[counted], return_inverse=True, return_counts=True)
        centre, squares = data.values[rows], np.zeros(rows.size)
        for a in np.unique(data.variable[rows]):
            warp = self.warps[a]
            of_variable = data.variable[rows] == a
            z = np.where(of_variable[group], warp.forward(np.clip(y, warp.lower, warp.upper)), 0)
            mean = np.bincount(group, z) / counts
            usable = of_variable & np.isfinite(mean)
            centre[usable] = warp.inverse(mean[usable])
            squares[usable] = np.bincount(group, (z - mean[group]) ** 2)[usable]
        return SharedSites(rows, centre, squares, counts - 1)

    def by_field(self, results: Data, side: np.ndarray) -> Iterator[tuple[Family, np.ndarray, Results]]:
        """For each of the ``fields``: its family, its rows among the ``results``, and those results."""
        for a, family in enumerate(self.fields):
            rows = np.flatnonzero(results.variable == a)
            column = results.covariates[family.column][rows] if family.column else np.full(rows.size, np.nan)
            yield family, rows, Results(results.values[rows], side[rows], column)

    def working(self, results: Data) -> np.ndarray:
        """The numbers (n,) of the ``results`` on the working scale."""
        found = np.empty(len(results))
        for family, rows, part in self.by_field(results, np.zeros(len(results))):
            found[rows] = family.working(part)
        return found

    def log_slopes(self, results: Data) -> np.ndarray:
        """The log Jacobian (n,) of each of the ``results``, were it a value."""
        found = np.zeros(len(results))
        for a, warp in enumerate(self.warps):
            rows = results.variable == a
            found[rows] = warp.log_slope(results.values[rows])
        return found


def _refuse(data: Data, wrong: np.ndarray, numbers: np.ndarray, rule: str, cure: str) -> None:
    if not wrong.any():
        return
    first = np.argmax(wrong)
    when = "" if data.frame.survey else f", {data.frame.clock.decode(data.t[[first]])[0]}"
    number = "nothing" if np.isnan(numbers[first]) else f"{numbers[first]:g}"
    others = f" ({wrong.sum():,} rows in all)" if wrong.sum() > 1 else ""
    raise InputError(
        f"{rule}. But the row of station {data.stations[data.site[first]]}{when} has {number}{others}. {cure}"
    )
