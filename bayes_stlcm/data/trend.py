"""The regressors of the mean: a constant, covariates, a trend in time and harmonics."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_stlcm.data.bends import Bend
from bayes_stlcm.data.frame import Frame
from bayes_stlcm.data.names import matching
from bayes_stlcm.data.observations import Data
from bayes_stlcm.errors import InputError

HARMONICS = 4


@dataclass(frozen=True)
class Trend:
    """The J regressors that every variable has a coefficient for.

    Attributes
    ----------
    covariates : tuple of str
    centres : tuple of float
        The value subtracted from each covariate, so that the constant is the mean at typical sites.
    cycles : tuple of float
        The period of each harmonic, in model time. Each gives a cosine and a sine.
    origin : float or None
        If the mean has a slope in time, the model time at which that adds nothing.
    attributes : tuple of str
        Those of the covariates that are fixed at each site, and are coordinates of the covariance too.
    bends : tuple of Bend
        For the covariates whose effects curve.
    """

    covariates: tuple[str, ...] = ()
    centres: tuple[float, ...] = ()
    cycles: tuple[float, ...] = ()
    origin: float | None = None
    attributes: tuple[str, ...] = ()
    bends: tuple[Bend, ...] = ()

    @classmethod
    def from_dict(cls, plain: Mapping[str, Any]) -> "Trend":
        """The inverse of ``asdict``, after JSON has made lists of its tuples."""
        fields: dict[str, Any] = {name: tuple(x) if isinstance(x, list) else x for name, x in plain.items()}
        fields["bends"] = tuple(
            Bend(bend["covariate"], tuple(bend["knots"]), tuple(map(tuple, bend["heights"])))
            for bend in plain.get("bends", ())
        )
        return cls(**fields)

    @classmethod
    def of(
        cls,
        data: Data,
        covariates: Sequence[str] = (),
        periods: Sequence[float] = (),
        harmonics: int = HARMONICS,
    ) -> "Trend":
        """The trend for ``data``, with up to ``harmonics`` harmonics of each period (in time steps)."""
        timed = [name for name in covariates if matching(name, list({data.frame.time, "time"} - set(data.covariates)))]
        covariates = [column for name in covariates if name not in timed for column in _columns(name, data)]
        for name in covariates:
            if name not in data.covariates:
                raise InputError(
                    f"The data have no covariate {name!r} (they have: {', '.join(data.covariates) or 'none'}). "
                    f"If it changes in time, read the data with covariates=[{name!r}]."
                )
            unknown = ~np.isfinite(data.covariates[name])
            if unknown.any():
                raise InputError(
                    f"The covariate {name!r} is missing for {unknown.sum():,} values, the first at station "
                    f"{data.stations[data.site[unknown][0]]}. Fill it in, or drop those rows."
                )
        if harmonics < 1:
            raise InputError(f"harmonics is {harmonics}. Give 1 or more.")
        cycles: list[float] = []
        for period in periods:
            if not 2 < period <= 1.25 * (data.span / data.step + 1):
                raise InputError(
                    f"A period of {period:g} steps cannot be fitted to a record of "
                    f"{data.span / data.step + 1:,.0f} steps. A period counts time steps: give one above 2 "
                    "that the record covers."
                )
            own = [period * data.step / k for k in range(1, harmonics + 1) if period / k > 2]
            # Two harmonics that drift apart by under half a turn over the record are one regressor.
            cycles += [c for c in own if all(abs(1 / c - 1 / d) * data.span > 0.5 for d in cycles)]
        centres = tuple(float(data.covariates[name].mean()) for name in covariates)
        trend = cls(tuple(covariates), centres, tuple(cycles), float(data.t.mean()) if timed else None)
        trend._check_rank(data)
        return trend

    @property
    def names(self) -> list[str]:
        """The J regressors' names."""
        waves = [f"{f}({c:g})" for c in self.cycles for f in ("cos", "sin")]
        bends = [name for bend in self.bends for name in bend.names]
        time = [] if self.origin is None else ["time"]
        return ["constant", *self.covariates, *time, *bends, *waves]

    def columns(self, names: Sequence[str]) -> np.ndarray:
        """The positions of these regressors, the constant aside."""
        return np.array([self.names.index(name, 1) for name in names], dtype=int)

    def numeric(self, frame: Frame) -> list[str]:
        """The covariates that are neither indicators of a class nor the coordinates of ``frame``."""
        return [name for name in self.covariates if "=" not in name and not matching(name, [frame.x, frame.y])]

    def design(self, t: np.ndarray, covariates: Mapping[str, np.ndarray]) -> np.ndarray:
        """The regressors, shape (..., J), where ``t`` and the covariates broadcast to (...)."""
        columns = [np.ones(np.shape(t))]
        for name, centre in zip(self.covariates, self.centres, strict=True):
            if name not in covariates:
                raise InputError(
                    f"The mean depends on {name!r}, which the targets lack. Add a column {name!r} to the "
                    f"targets; for a grid give a raster (--covariate {name}=FILE, or covariates= in st.grid)."
                )
            columns.append(covariates[name] - centre)
        if self.origin is not None:
            columns.append(t - self.origin)
        for bend in self.bends:
            columns += list(np.moveaxis(bend.design(covariates[bend.covariate]), -1, 0))
        for cycle in self.cycles:
            columns += [np.cos(2 * np.pi * t / cycle), np.sin(2 * np.pi * t / cycle)]
        return np.stack(np.broadcast_arrays(*columns), axis=-1)

    def effect(self, name: str, values: np.ndarray) -> np.ndarray:
        """The change in the regressors (n, J) as one covariate moves from its centre to ``values`` (n,)."""
        centres = {
            covariate: np.full(1, centre) for covariate, centre in zip(self.covariates, self.centres, strict=True)
        }
        return self.design(np.zeros(1), centres | {name: values}) - self.design(np.zeros(1), centres)

    def least_squares(self, data: Data, design: np.ndarray | None = None) -> np.ndarray:
        """Each variable's ordinary least-squares coefficients, shape (J, p); for this ``design``, if given."""
        design = self.design(data.t, data.covariates) if design is None else design
        size = np.maximum(np.abs(design).max(axis=0), 1e-300)
        own = (data.variable == a for a in range(len(data.variables)))
        return np.column_stack([np.linalg.lstsq(design[rows] / size, data.values[rows])[0] / size for rows in own])

    def _check_rank(self, data: Data) -> None:
        design = self.design(data.t, data.covariates)
        design = design / np.maximum(np.abs(design).max(axis=0), 1e-300)
        for a, variable in enumerate(data.variables):
            own = design[data.variable == a]
            for j in range(2, design.shape[1] + 1):
                if np.linalg.matrix_rank(own[:, :j].T @ own[:, :j], rtol=1e-11, hermitian=True) < j:
                    raise InputError(
                        f"Where {variable} is measured, the regressor {self.names[j - 1]} is constant or a "
                        "combination of the others. Leave it out."
                    )


def _columns(name: str, data: Data) -> list[str]:
    """The covariate that ``name`` means; for a column of classes, the indicators of all that occur but the first."""
    found = matching(name, list(data.covariates))
    owner = matching(name, [column.partition("=")[0] for column in data.covariates if "=" in column])
    if found or not owner:
        return [found or name]
    return [c for c, x in data.covariates.items() if c.startswith(f"{owner}=") and np.any(x != 0)][1:]
