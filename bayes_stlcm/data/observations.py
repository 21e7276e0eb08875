"""Observations of several variables at places and times."""

import html
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from bayes_stlcm.data.depth import depth_step
from bayes_stlcm.data.frame import Clock, Frame, regular_step
from bayes_stlcm.data.lattice import Lattice
from bayes_stlcm.data.raster import HeldRaster
from bayes_stlcm.data.record import CovariateRecord, nearby
from bayes_stlcm.data.samples import Censored, Replicates, Twins
from bayes_stlcm.errors import InputError


@dataclass(frozen=True, eq=False, repr=False)
class Data:
    """n observations of p variables at distinct sites. ``read_data`` makes one from a table.

    Attributes
    ----------
    variables : tuple of str, length p
    stations : tuple of str
        The name of each site. The depths of one station are sites of one name.
    xy : ndarray, shape (sites, 2) or (sites, 3)
        Coordinates in the model's plane; then the depth, if the ``frame`` names one. That is a covariate too.
    site, variable : ndarray of int, shape (n,)
        Indices into ``xy`` and ``variables``. No (site, variable, time) occurs twice.
    t, values : ndarray, shape (n,)
        Model times, and finite measurements in the user's units.
    frame : Frame
    covariates : dict of str to ndarray, shape (n,)
        Station attributes and covariates, per observation; NaN where unknown.
    units : dict of str to str
        The variables' units, where known.
    notes : tuple of str
        What the reader dropped, merged or assumed.
    censored : Censored
        Non-detects and results above a range. They are not among the n ``values``.
    replicates : Replicates
    outvoted : Replicates
        The limits of non-detects where another station at the same place has the value. They are not in its mean.
    members : dict of str to tuple of str
        For each site that stands for several stations at one place, such as nested wells, their names.
    source : str or None
        The names of the files that were read, without their folders.
    attributes : tuple of str, length k
        The covariates that a model takes as further coordinates of the sites. A fit sets them.
    covariate_units : dict of str to str
    record : CovariateRecord
        The covariates that change in time, also where no value was measured.
    rasters : dict of str to Raster
        The sources of covariates, which are sampled wherever one is needed. A saved fit does not hold them.
    twins : Twins
        What each station of a shared site measured itself.
    descriptions : dict of str to dict of str to str
        The columns of text that are fixed at each station, such as its name or type: by column, then by station.
        A shared site is there under its own name and under those of its ``members``. An empty cell has no entry.
    fixed : dict of str to str
        The class or number that a covariate takes at targets that are no stations and state none.
    layout : dict or None
        How the table was written, by which ``read_like`` reads further ones.
    """

    variables: tuple[str, ...]
    stations: tuple[str, ...]
    xy: np.ndarray
    site: np.ndarray
    variable: np.ndarray
    t: np.ndarray
    values: np.ndarray
    frame: Frame = field(default_factory=Frame)
    covariates: Mapping[str, np.ndarray] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    censored: Censored = field(default_factory=Censored)
    replicates: Replicates = field(default_factory=Replicates)
    outvoted: Replicates = field(default_factory=Replicates)
    members: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    source: str | None = None
    attributes: tuple[str, ...] = ()
    covariate_units: Mapping[str, str] = field(default_factory=dict)
    record: CovariateRecord = field(default_factory=CovariateRecord)
    rasters: Mapping[str, HeldRaster] = field(default_factory=dict)
    twins: Twins = field(default_factory=Twins)
    descriptions: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    fixed: Mapping[str, str] = field(default_factory=dict)
    layout: Mapping[str, Any] | None = None

    @classmethod
    def from_arrays(
        cls, xy: ArrayLike, t: ArrayLike, values: ArrayLike, variables: Sequence[str], frame: Frame | None = None
    ) -> "Data":
        """Build from sites ``xy`` (s, 2 or 3), times ``t`` (T,) and ``values`` (p, s, T) with NaN in gaps."""
        xy, t, values = (np.asarray(a, dtype=float) for a in (xy, t, values))
        variable, site, column = np.indices(values.shape).reshape(3, -1)
        names = tuple(f"S{i + 1}" for i in stations_of(xy))
        frame = frame or Frame(clock=Clock(step=regular_step(t)), depth="depth" if xy.shape[1] > 2 else None)
        covariates = {} if frame.depth is None else {frame.depth: xy[site, 2]}
        whole = cls(tuple(variables), names, xy, site, variable, t[column], values.ravel(), frame, covariates)
        return whole.subset(np.isfinite(whole.values))

    def __len__(self) -> int:
        return self.values.size

    def joined(self) -> tuple["Data", np.ndarray]:
        """The values followed by the censored results at their limits; and the side (n + c,) of each: 0, −1 or 1."""
        own, side = self.censored, np.zeros(len(self), dtype=np.int8)
        if not own:
            return self, side
        unknown = np.full(len(own), np.nan)
        whole = replace(
            self,
            site=np.append(self.site, own.site),
            variable=np.append(self.variable, own.variable),
            t=np.append(self.t, own.t),
            values=np.append(self.values, own.limit),
            covariates={name: np.append(x, own.covariates.get(name, unknown)) for name, x in self.covariates.items()},
            censored=Censored(),
        )
        return whole, np.append(side, np.where(own.above, 1, -1).astype(np.int8))

    def censor(self, side: np.ndarray) -> "Data":
        """The inverse of ``joined``: values whose ``side`` is −1 or 1 become limits."""
        if not side.any():
            return self

        beyond = self._rows(np.flatnonzero(side))
        censored = Censored(
            beyond.site, beyond.variable, beyond.t, beyond.values, side[side != 0] > 0, beyond.covariates
        )
        return replace(self._rows(np.flatnonzero(side == 0)), censored=censored)

    def _rows(self, index: np.ndarray) -> "Data":
        """The values at these positions, with all they carry. The sites and the censored results stay."""
        return replace(
            self,
            site=self.site[index],
            variable=self.variable[index],
            t=self.t[index],
            values=self.values[index],
            covariates={name: column[index] for name, column in self.covariates.items()},
            replicates=self.replicates.among(index, len(self)),
            outvoted=self.outvoted.among(index, len(self)),
            twins=self.twins.among(index, len(self)),
        )

    def rescaled(self, factor: np.ndarray | float = 1.0, shift: np.ndarray | float = 0.0) -> "Data":
        """Every number times a positive ``factor``, plus ``shift``: values, limits and replicates alike.

        An array has an entry for each result, in the order of ``joined``.
        """
        whole, side = self.joined()
        factors, shifts = np.broadcast_to(factor, len(whole)), np.broadcast_to(shift, len(whole))
        replicates, outvoted = (
            Replicates(samples.index, samples.values * factors[samples.index] + shifts[samples.index])
            for samples in (self.replicates, self.outvoted)
        )
        twins = replace(self.twins, values=self.twins.values * factors[self.twins.index] + shifts[self.twins.index])
        values = whole.values * factors + shifts
        return replace(whole, values=values, replicates=replicates, outvoted=outvoted, twins=twins).censor(side)

    def subset(self, keep: np.ndarray) -> "Data":
        """The values picked by a mask or indices. Emptied sites go; ``variables`` stays.

        A censored result goes if all the values of its station go, or all those of its time.
        """
        keep = np.arange(len(self))[keep]
        if self.censored:
            own, (whole, side) = self.censored, self.joined()
            gone = np.isin(own.site, np.setdiff1d(self.site, self.site[keep]))
            gone |= np.isin(own.t, np.setdiff1d(self.t, self.t[keep]))
            keep = np.append(keep, len(self) + np.flatnonzero(~gone))
            return whole.subset(keep).censor(side[keep])
        used, site = np.unique(self.site[keep], return_inverse=True)
        return replace(self._rows(keep), stations=tuple(self.stations[i] for i in used), xy=self.xy[used], site=site)

    def select(self, variables: Sequence[str]) -> "Data":
        """The named variables alone, in the given order."""
        unknown = [name for name in variables if name not in self.variables]
        if unknown or not variables or len(set(variables)) < len(variables):
            raise InputError(
                f"Cannot select the variables {list(variables)}. "
                f"Name one or more of {', '.join(self.variables)}, each once."
            )
        new = np.array([variables.index(name) if name in variables else -1 for name in self.variables])
        whole, side = self.joined()
        keep = new[whole.variable] >= 0
        part = whole.subset(keep)
        return replace(part, variables=tuple(variables), variable=new[part.variable]).censor(side[keep])

    @property
    def plane(self) -> np.ndarray:
        """The sites in the model's plane, shape (sites, 2)."""
        return self.xy[:, :2]

    @cached_property
    def station_of(self) -> np.ndarray:
        """The number of each site's station, shape (sites,). A station is a place in the plane, with all its depths."""
        return stations_of(self.xy)

    @property
    def station(self) -> np.ndarray:
        """The number of each value's station, shape (n,)."""
        return self.station_of[self.site]

    @cached_property
    def station_xy(self) -> np.ndarray:
        """The stations in the model's plane, by their numbers; shape (stations, 2)."""
        return self.plane[np.unique(self.station_of, return_index=True)[1]]

    @property
    def depths_each(self) -> float:
        """The mean number of a station's depths; 1 without depth."""
        return len(self.xy) / len(self.station_xy)

    @cached_property
    def depth_step(self) -> float:
        """The usual gap between a station's depths, if the data have depth."""
        return depth_step(self)

    def evened(self, places: np.ndarray | None = None) -> np.ndarray:
        """The sites, or other ``places`` (n, ·), in one unit of length: a step in depth counts as the ``spacing``.

        That says which places are near, as long as no model does. The shape is (n, 2), or (n, 3) with depth.
        """
        xy = self.xy if places is None else places[:, : self.xy.shape[1]]
        return xy if self.frame.depth is None else xy * [1, 1, self.spacing / self.depth_step]

    def sites_at(self, places: np.ndarray) -> np.ndarray:
        """The site (n,) at each of the ``places`` (n, ·), to within rounding; or −1."""
        site = nearby(self.evened(), self.evened(places), 1e-7 * self.extent)
        return np.where(site < len(self.xy), site, -1)

    @property
    def series(self) -> np.ndarray:
        """The number of each value's series (a variable at a site), from 0 with no gap; shape (n,)."""
        return np.unique(self.variable * len(self.xy) + self.site, return_inverse=True)[1]

    @cached_property
    def lattice(self) -> Lattice | None:
        """The series on their regular time axis; None if irregular or less than 2 % filled."""
        step = self.frame.clock.step
        if step is None:
            return None
        column = np.round((self.t - self.t.min()) / step).astype(np.int64)
        series, row = np.unique(self.variable * len(self.xy) + self.site, return_inverse=True)
        if series.size * (column.max() + 1.0) > 50 * len(self):
            return None
        t = self.t.min() + step * np.arange(column.max() + 1.0)
        t[column] = self.t  # to the last bit, since a nugget tells nearly equal times apart
        return Lattice(series % len(self.xy), series // len(self.xy), t, row, column)

    @property
    def regular(self) -> Lattice:
        """The ``lattice``, for methods that need one."""
        if self.lattice is None:
            raise InputError('This needs series on a regular time axis. Use engine "vecchia", or resample the data.')
        return self.lattice

    @cached_property
    def shared(self) -> np.ndarray:
        """Where a site stands for several stations at one place, such as nested wells; shape (sites,)."""
        return np.array([name in self.members for name in self.stations])

    def at_sites(self, name: str) -> np.ndarray | None:
        """The covariate ``name`` at each site, shape (sites,); None unless it is known and fixed at all of them."""
        whole = self.joined()[0]
        if name not in whole.covariates:
            return None
        found = np.full(len(self.xy), np.nan)
        found[whole.site] = whole.covariates[name]
        return found if np.array_equal(found[whole.site], whole.covariates[name]) else None

    @cached_property
    def places(self) -> np.ndarray:
        """The sites as a covariance sees them: ``xy``, then their ``attributes``; shape (sites, 2 + k).

        A model counts any depth as the first of its k attributes.
        """
        columns = []
        for name in self.attributes:
            column = self.at_sites(name)
            if column is None:
                raise InputError(
                    f"The model takes {name!r} as a coordinate, so each station needs one value of it that does not "
                    "change. Give the data such a column."
                )
            columns.append(np.nan_to_num(column))  # a site without results
        return np.column_stack([self.xy, *columns])

    @property
    def further_axes(self) -> tuple[str, ...]:
        """The names of the k columns of ``places`` beyond the plane."""
        return (*self.frame.axes[2:], *self.attributes)

    def attributes_among(self, axes: Sequence[str]) -> tuple[str, ...]:
        """The covariates among a model's further ``axes``. It is refused if they do not begin with the data's depth."""
        depth = self.frame.depth
        if depth is None:
            return tuple(axes)
        if not axes or axes[0] != depth:
            raise InputError(
                f"The data have {depth!r} as a coordinate, and the model has no vertical ranges. Make {depth!r} the "
                "first of its attributes, and give each of its structures in space attribute_ranges."
            )
        return tuple(axes[1:])

    @cached_property
    def dimension(self) -> int:
        """1 if the stations lie on a line, else 2."""
        return dimension_of(self.plane)

    @cached_property
    def spacing(self) -> float:
        """The median distance from a station to its nearest neighbour; 1 for a single station."""
        stations = self.station_xy
        if len(stations) < 2:
            return 1.0
        return float(np.median(KDTree(stations).query(stations, k=2)[0][:, 1]))

    @property
    def extent(self) -> float:
        """The diagonal of the stations' bounding box; 1 for a single station."""
        return float(np.hypot(*np.ptp(self.plane, axis=0))) or 1.0

    @property
    def step(self) -> float:
        """The time step, or the median gap between distinct times where they are irregular."""
        times = np.unique(self.t) if self.frame.clock.step is None else np.empty(0)
        return self.frame.clock.step or (float(np.median(np.diff(times))) if times.size > 1 else 1.0)

    @property
    def span(self) -> float:
        """The length of the record, at least one step."""
        return max(float(np.ptp(self.t)), self.step)

    @cached_property
    def scales(self) -> np.ndarray:
        """A distance and a time lag of like weight: each midway, in logs, from the least lags to the longest."""
        per_site = len(self) / len(self.xy) / len(self.variables)
        spacing = self.spacing if per_site > 2 else self.extent / len(self) ** (1 / 3)
        step = max(self.step, self.span / max(per_site, len(self) ** (1 / 3)) * (self.lattice is None))
        return np.sqrt([spacing * self.extent, step * self.span])

    def to_frame(self) -> pd.DataFrame:
        """A long table in the user's coordinates: station, x, y, any depth, time, covariates, variable, value."""
        xy = self.frame.unproject(self.xy)[self.site]
        return pd.DataFrame(
            {
                "station": np.asarray(self.stations, dtype=object)[self.site],
                **dict(zip(self.frame.axes, xy.T, strict=True)),
                self.frame.time: self.frame.clock.decode(self.t),
                **self.covariates,
                "variable": np.asarray(self.variables, dtype=object)[self.variable],
                "value": self.values,
            }
        )

    @property
    def network(self) -> str:
        """The stations and any depths, in a few words."""
        stations = f"{len(self.station_xy):,} stations"
        if self.frame.depth is None:
            return stations
        depths = np.unique(self.xy[:, 2])
        unit = self.frame.depth_unit or ""
        if depths.size == 1:
            return f"{stations} and a depth of {depths[0]:g} {unit}".strip()
        span = f"{depths[0]:g} to {depths[-1]:g} {unit}".strip()
        return f"{stations} and {depths.size:,} depths ({span})"

    def __repr__(self) -> str:
        clock = self.frame.clock
        t = np.append(self.t, self.censored.t)
        ends = clock.decode(np.array([t.min(), t.max()]))
        first, last = (f"{end:.10g}" if isinstance(end, float) else end for end in ends)
        step = "irregular times" if clock.step is None else f"step {clock.step:g} {clock.unit or ''}".strip()
        when = "one survey" if self.frame.survey else f"{first} to {last}, {step}"
        lines = [f"{len(self):,} values at {self.network}, {when}"]
        for a, name in enumerate(self.variables):
            own = self.variable == a
            limited = self.censored.variable == a
            sites = np.union1d(self.site[own], self.censored.site[limited])
            unit = f" ({self.units[name]})" if name in self.units else ""
            line = f"  {name}{unit}: {own.sum():,} values at {np.unique(self.station_of[sites]).size:,} stations"
            if own.any():
                line += f", from {self.values[own].min():.4g} to {self.values[own].max():.4g}"
                if self.lattice is not None:
                    cells = sites.size * (round(np.ptp(t) / self.step) + 1)
                    line += f", {1 - (own.sum() + limited.sum()) / cells:.1%} missing"
            for words, above in (("below a detection limit", False), ("above the range", True)):
                if count := np.sum(limited & (self.censored.above == above)):
                    line += f"; {count:,} more {words}"
            lines.append(line)
        if covariates := [name for name in self.covariates if name != self.frame.depth]:
            lines.append(f"  attributes and covariates: {', '.join(covariates)}")
        return "\n".join(lines + [f"  note: {note}" for note in self.notes])

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def stations_of(xy: np.ndarray) -> np.ndarray:
    """A number (n,) for each of the places ``xy`` (n, ·), which those at one point of the plane share."""
    return pd.factorize(xy[:, 0] + 1j * xy[:, 1])[0]


def dimension_of(xy: np.ndarray) -> int:
    """1 if the points ``xy`` (n, 2) lie on a line, else 2."""
    spread = np.linalg.svd(xy - xy.mean(axis=0), compute_uv=False)
    return 2 if spread.size > 1 and spread[1] > 1e-9 * spread[0] else 1
