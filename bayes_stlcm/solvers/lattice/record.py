"""Series on a regular time axis, as their bands of frequencies see them."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from bayes_stlcm.covariance.fields import reach_of
from bayes_stlcm.covariance.lcm import LCM, Term
from bayes_stlcm.data.observations import Data
from bayes_stlcm.observation.conditions import Observed
from bayes_stlcm.solvers.lattice.covariance import by_time, record_precision, series_noise, with_shared_noise
from bayes_stlcm.solvers.lattice.departures import StationRecord, even_whitener
from bayes_stlcm.solvers.lattice.gap_spread import GapSpread
from bayes_stlcm.solvers.lattice.left_out import LeftOut
from bayes_stlcm.solvers.lattice.precision import ROUGH_TOLERANCE, RecordPrecision
from bayes_stlcm.solvers.steps import StepLimit

if TYPE_CHECKING:
    from bayes_stlcm.solvers.lattice.groups import SeriesGroups

BANDS = 24
DENSE_SERIES = 400  # beyond, the bands' precisions come from groups of series
TIED_SERIES = 1000  # beyond, a full matrix between the series in each band would be too large


class Record:
    """The series of ``layout``. Their solves count against ``limit``."""

    def __init__(self, layout: Data, limit: StepLimit) -> None:
        self._layout = layout
        self._lattice = layout.regular
        self._stations = layout.station_of[self._lattice.site]
        self._limit = limit

    @cached_property
    def _groups(self) -> "SeriesGroups | None":
        if self._lattice.shape[0] <= DENSE_SERIES:
            return None
        from bayes_stlcm.solvers.lattice.groups import SeriesGroups  # Numba is slow to load

        # A station's depths take up many of the neighbours. Unlike a likelihood, one precision can afford more.
        return SeriesGroups(self._layout, np.sqrt(self._layout.depths_each))

    def _terms(self, model: LCM) -> list[Term]:
        return model.terms(reach_of(self._layout.xy, self._layout.t))

    def precision(self, model: LCM, observed: Observed) -> RecordPrecision:
        """The inverse of the spectral covariance of values with the noise of ``observed``."""
        return self.precision_of(self._terms(model), observed)

    def precision_of(self, terms: Sequence[Term], observed: Observed) -> RecordPrecision:
        """``precision``, for a model's ``terms``."""
        return record_precision(terms, self._layout, observed, BANDS, self._limit, self._groups)

    def steps(self, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nearest step of the record to each of the times ``t``, and whether it is that very time."""
        offsets = (t - self._lattice.t[0]) / self._layout.step
        steps = np.clip(np.round(offsets), 0, self._lattice.t.size - 1).astype(int)
        return steps, np.abs(offsets - steps) < 1e-7

    def _spread(self, precision: RecordPrecision, values: np.ndarray) -> np.ndarray:
        """``values`` (n,) as a record (T, 1, m) with zeros in the gaps."""
        return precision.padded(self._lattice.spread(values).T[:, None])

    def _at_values(self, cells: np.ndarray) -> np.ndarray:
        """An array (T, m) at the n values."""
        return cells[self._lattice.column, self._lattice.row]

    def _completed(self, precision: RecordPrecision, residuals: Observed) -> np.ndarray:
        """The record (T, 1, m) with its open cells drawn."""
        x = self._spread(precision, residuals.values)
        return precision.redraw(x, *np.random.default_rng(0).standard_normal((2, *x.shape)))

    def cavities(self, model: LCM, residuals: Observed) -> tuple[np.ndarray, np.ndarray, str]:
        """Each value's error given all the others and its variance (n,), and words for the method."""
        precision = self.precision(model, with_shared_noise(self._lattice, residuals))
        count = int(np.clip(4e5 / self._lattice.observed.size, 2, 24))
        given_others = self._at_values(GapSpread(precision, count, 128, ROUGH_TOLERANCE).precision_given_others())
        alpha = self._at_values(precision.solve(self._spread(precision, residuals.values))[0][:, 0])
        return alpha / given_others, 1 / given_others, f"spectral, with the gaps' share from {count} draws"

    def left_out(self, model: LCM, residuals: Observed, unit: str) -> tuple[np.ndarray, np.ndarray, str]:
        """``cavities``, without each result's "value", "series" or "station"."""
        if unit == "value":
            return self.cavities(model, residuals)
        lattice = self._lattice
        precision = self.precision(model, residuals)
        left_out = LeftOut(precision, self._stations if unit == "station" else np.arange(lattice.site.size))
        places = self._layout.plane[lattice.site]
        means, variances = left_out.with_gaps(self._spread(precision, residuals.values), places)
        errors = residuals.values - self._at_values(means)
        return errors, self._at_values(variances) + residuals.own_noise, "spectral, band by band"

    def without_station(self, model: LCM, residuals: Observed) -> tuple[np.ndarray, np.ndarray]:
        """Quickly, each residual's mean and variance (n,) given the other stations, with their gaps drawn once."""
        precision = self.precision(model, residuals)
        left_out = LeftOut(precision, self._stations)
        mean = left_out.predicted(self._completed(precision, residuals))
        return self._at_values(mean[:, 0]), left_out.variance[self._lattice.row]

    def contrasts(self, model: LCM, residuals: Observed) -> np.ndarray:
        """Standard normals (n,) between the series at one time, which is where a new place's errors show."""
        lattice = self._lattice
        terms = self._terms(model)
        noise = series_noise(lattice, residuals)
        x = self._completed(self.precision(model, residuals), residuals)[:, 0]
        if self._groups is None:
            at_once = sum(by_time(terms, self._layout.places, lattice.site, lattice.variable, noise).values())
            return self._at_values(x @ even_whitener(np.asarray(at_once)).T)
        from bayes_stlcm.solvers.lattice.grouped_precision import at_one_time

        between = at_one_time(self._groups, terms, noise)
        return self._at_values(between.times(x[None])[0] / np.sqrt(between.diagonal))

    @property
    def against_departures(self) -> str | None:
        """What keeps the stations' own ties from being learned, if anything does."""
        m, size = self._lattice.shape
        # The ties are a full matrix between the series, which a short record cannot show.
        if m > TIED_SERIES or (m > DENSE_SERIES and m > 2 * size):
            return f"{m:,} series are too many for a record of {size:,} times"
        return None

    def of_stations(self, model: LCM, residuals: Observed) -> StationRecord:
        """The record in the form that learns and uses the stations' own ties."""
        return StationRecord(self._terms(model), self._layout, residuals, self._limit)
