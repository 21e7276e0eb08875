"""An assessment's arrays as datasets, with their labels and the words for their method."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_stlcm.assessment.grammar import is_condition
from bayes_stlcm.assessment.official import Official
from bayes_stlcm.assessment.places import Listed
from bayes_stlcm.assessment.reduction import Job, Outcomes
from bayes_stlcm.assessment.request import Request
from bayes_stlcm.assessment.weighting import Weighting
from bayes_stlcm.data.provenance import stamp
from bayes_stlcm.prediction.dataset import depth_coordinate

SHARE_OF = {"weights": "share of the weights", "area": "share of the area", "places": "share of the places"}
OFFICIAL = ("official", "capture", "judged", "outside")


def places_dataset(
    job: Job, request: Request, gaps: str, quantities: dict[str, np.ndarray], official: Official | None
) -> xr.Dataset:
    """From ``quantities`` (S, P, places)."""
    places, data = job.places, job.fit.data
    coords = places.coordinates(data)
    if official is not None:
        assert isinstance(places, Listed)
        is_station = data.sites_at(places.xy) >= 0
        quantities = quantities | {name: np.where(is_station, getattr(official, name), np.nan) for name in OFFICIAL}
        coords["verdict"] = ("variable", "time", "place"), official.verdict
        if "exceedance" in quantities:
            silent = is_station & (places.names != "") & (official.measured == 0)
            quantities["exceedance"] = np.where(silent, np.nan, quantities["exceedance"])
    return _dataset(job, request, gaps, quantities, places.sizes, coords)


def zones_dataset(job: Job, request: Request, gaps: str, weighting: Weighting, sums: Outcomes) -> xr.Dataset:
    """From the weighted ``sums`` over each zone, at each of any depths."""
    weight = sums.weight if weighting.totals is None else np.resize(weighting.totals, sums.weight.shape)
    coords = weighting.coordinates() | depth_coordinate("depth", weighting.depths, job.fit.data.frame)
    found = _dataset(job, request, gaps, sums.summary(job) | {"weight": weight}, weighting.sizes, coords)
    labels = _labels(job, f"{SHARE_OF[weighting.by]} with")
    return found.assign_coords(label=("variable", labels)).assign_attrs(weighted_by=weighting.by)


def _labels(job: Job, before_condition: str) -> list[str]:
    """The mean of a condition is a chance at a place, and a share in a zone."""
    return [
        f"{before_condition} {statistic.label}" if is_condition(statistic.expression) else statistic.label
        for statistic in job.statistics
    ]


def _dataset(
    job: Job,
    request: Request,
    gaps: str,
    quantities: dict[str, np.ndarray],
    sizes: dict[str, int],
    coords: dict[str, Any],
) -> xr.Dataset:
    data, calendar, statistics = job.fit.data, job.calendar, job.statistics
    coords = coords | {
        "variable": [statistic.name for statistic in statistics],
        "label": ("variable", _labels(job, "chance of")),
        "is_condition": ("variable", [is_condition(statistic.expression) for statistic in statistics]),
        "units": ("variable", [statistic.units for statistic in statistics]),
        "definition": ("variable", [statistic.definition for statistic in statistics]),
        "threshold": ("variable", [rule.limit for rule in request.rules]),
        "time": calendar.starts,
        "covered": ("time", calendar.covered(np.ones(calendar.times.size, dtype=bool))),
    }
    if request.standard:
        coords["source"] = "variable", [rule.source for rule in request.rules]
    dims, shape = ("variable", "time", *sizes), (len(statistics), calendar.starts.size, *sizes.values())
    found = xr.Dataset({name: (dims, values.reshape(shape)) for name, values in quantities.items()}, coords)
    first, last = map(str, pd.Index(calendar.times[[0, -1]]).astype(str))
    found.attrs = {
        "level": job.level,
        "period": request.period,
        "first_time": first,
        "last_time": last,
        "gaps": gaps,
        "draws": job.draws if gaps == "draw" else 0,
        "seed": job.seed,
        "noise": int(job.noise),
        "method": _method(job, gaps),
        "missing": int(found["mean"].isnull().sum()),
        **stamp(data),
    }
    further = {
        "crs": data.frame.crs,
        "space_unit": data.frame.space_unit,
        "standard": request.standard,
        "days": "standard time" if request.standard_time else "",
        "notes": "\n".join([*request.assumed, *request.notes]),
    }
    return found.assign_attrs({name: value for name, value in further.items() if value})


def _method(job: Job, gaps: str) -> str:
    if gaps == "skip":
        halves = ", and non-detects at half their limit" if job.fit.data.censored else ""
        return f"statistics of the measured values alone, suspects included{halves}"
    subject = "measurements" if job.noise else "the field, without the noise of a measurement"
    words = f"statistics of {job.draws:,} joint draws of {subject}"
    if exact := [statistic.name for statistic in job.statistics if statistic.expression.linear]:
        words += f"; exact expected values for {', '.join(exact)}, with any chance smoothed by a lognormal curve"
    return words
