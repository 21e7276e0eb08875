"""Bringing other observations to the frame and the units of a fit."""

from dataclasses import replace

from bayes_stlcm.data.frame import Frame
from bayes_stlcm.data.names import listing
from bayes_stlcm.data.observations import Data
from bayes_stlcm.errors import InputError
from bayes_stlcm.readers.applying.covariates import classes_of
from bayes_stlcm.readers.cells.units import unit_of
from bayes_stlcm.readers.gridded.stations import in_covariate_units, supplied, with_rasters
from bayes_stlcm.readers.reader import read_like

_CURE = "Read their table with st.read_like(table, fit.data)."


def conformed(data: Data, like: Data) -> Data:
    """``data`` in the plane, on the clock and in the units of ``like``."""
    if not isinstance(data, Data):
        return read_like(data, like)
    if set(data.variables) != set(like.variables):
        raise InputError(
            f"The new data hold {listing(data.variables)}, and need the fit's variables: {listing(like.variables)}. "
            f"{_CURE}"
        )
    for name in data.units.keys() & like.units.keys():
        given, wanted = data.units[name], like.units[name]
        if given and wanted and unit_of(given).kind != unit_of(wanted).kind:
            raise InputError(f"The new data have {name} in {given}, but the fit has it in {wanted}. Convert it.")
    _check_frames(data.frame, like.frame)
    if None in (data.frame.clock.stamps, like.frame.clock.stamps) and data.frame.clock.stamps != "end":
        # One of them was saved without saying what its times mark, so they are taken as written.
        clock = replace(data.frame.clock, stamps=like.frame.clock.stamps)
        data = replace(data, frame=replace(data.frame, clock=clock))
    # Times off the fit's step have a clock without one, and are counted alike.
    frames = (like.frame, replace(like.frame, clock=replace(like.frame.clock, step=None)))
    if data.frame in frames and data.variables == like.variables and data.units == like.units:
        return supplied(in_covariate_units(data, like), like)
    return replace(read_like(data, like), source=data.source)


def with_covariates_of(data: Data, like: Data) -> Data:
    """``data`` in their own frame and with their own classes, given the covariates of ``like`` that they lack."""
    lacking = {
        name: raster
        for name, raster in like.rasters.items()
        if name not in data.covariates and not classes_of(name, data.covariates)
    }
    return supplied(with_rasters(in_covariate_units(data, like), lacking), like)


def _check_frames(given: Frame, wanted: Frame) -> None:
    """Refuse a frame that nothing ties to the ``wanted`` one."""
    if _kind_of_time(given) != _kind_of_time(wanted):
        raise InputError(f"The new data have {_kind_of_time(given)}, but the fit has {_kind_of_time(wanted)}. {_CURE}")
    if (given.depth is None) != (wanted.depth is None):
        raise InputError(f"Of the new data and the fit, only one has depth as a coordinate. {_CURE}")
    if given.crs and wanted.crs:
        return
    if given.geographic != wanted.geographic:
        raise InputError(
            "Of the new data and the fit, one is in degrees and the other in an unknown plane. "
            "Read both with crs=, or give the new data the fit's coordinates."
        )
    if given.space_unit and wanted.space_unit and given.space_unit != wanted.space_unit:
        raise InputError(
            f"The new data's coordinates are in {given.space_unit}, but the fit's in {wanted.space_unit}. {_CURE}"
        )


def _kind_of_time(frame: Frame) -> str:
    if frame.survey:
        return "no times"
    return "numbers for times" if frame.clock.unit is None else "dates for times"
