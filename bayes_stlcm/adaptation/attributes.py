"""Which covariates are coordinates of the covariance too."""

from dataclasses import replace

from bayes_stlcm.covariance.lcm import LCM
from bayes_stlcm.errors import InputError
from bayes_stlcm.observation.study import Study


def fixed_covariates(study: Study) -> tuple[str, ...]:
    """The covariates that are numbers, fixed at each station, and no coordinates already."""
    data = study.data
    numeric = [name for name in study.trend.numeric(data.frame) if name != data.frame.depth]
    return tuple(name for name in numeric if data.at_sites(name) is not None)


def with_attributes(study: Study, attributes: tuple[str, ...]) -> Study:
    """``study`` with these covariates as coordinates."""
    if attributes == study.trend.attributes:
        return study
    return replace(study, trend=replace(study.trend, attributes=attributes))


def with_attributes_of(study: Study, model: LCM) -> Study:
    """``study`` with the coordinates that ``model`` needs."""
    attributes = study.data.attributes_among(model.attributes)
    for name in attributes:
        if name not in study.trend.covariates:
            raise InputError(
                f"The model takes {name!r} as a coordinate, and it is not among the covariates. "
                f"Give covariates={list(attributes)}, or --covariates {','.join(attributes)}."
            )
    return with_attributes(study, attributes)
