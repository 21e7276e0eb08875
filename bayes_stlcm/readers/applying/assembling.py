"""From a table's results, places and times to ``Data``."""

import textwrap
from dataclasses import replace

import numpy as np

from bayes_stlcm.data.frame import Clock
from bayes_stlcm.data.names import listing, matching
from bayes_stlcm.data.observations import Data
from bayes_stlcm.errors import InputError
from bayes_stlcm.readers.applying.clocks import JITTER, make_clock, on_clock
from bayes_stlcm.readers.applying.depths import far_depths, with_depth_as_covariate
from bayes_stlcm.readers.applying.descriptions import descriptions_of
from bayes_stlcm.readers.applying.locating import Located
from bayes_stlcm.readers.applying.places import check_strays, lost_fixes
from bayes_stlcm.readers.applying.results import Results
from bayes_stlcm.readers.applying.sites import in_plane, make_frame, make_sites
from bayes_stlcm.readers.applying.twins import with_twins
from bayes_stlcm.readers.applying.variables import Contents
from bayes_stlcm.readers.checking.overlooked import depth_among_rows
from bayes_stlcm.readers.checking.repeats import merge_repeats
from bayes_stlcm.readers.gridded.record_reader import with_covariate_record
from bayes_stlcm.readers.options import Options
from bayes_stlcm.readers.table import Notes, counted, groups, rows


def assemble(located: Located, contents: Contents, options: Options, notes: Notes, like: Data | None) -> Data:
    """The results as ``Data``, in the frame of ``like`` if it is given."""
    # A variable that was never detected gives nothing to fit, but a test set may well hold one.
    held = {name: own for name, own in contents.variables.items() if like or not own.side.all()}
    usable, whole = _usable_rows(located, held, notes)
    held = held if whole else {name: own.take(usable[own.at]) for name, own in held.items()}
    held = {name: own for name, own in held.items() if (own.at.size if like else not own.side.all())}
    empty = [name for name in contents.variables if name not in held]
    if like is None and options.variables and empty:
        raise InputError(f"{listing(empty)} has no values. Leave it out of --variables.")
    if empty:
        notes.add(f"Left out {listing(empty)}: no measured value in any row.")
    if located.survey:
        if options.stamps == "end":
            raise InputError("--stamps is for a time column, and none was found. Name it with --time.")
        if usable.sum() > 1.5 * np.unique(contents.series[usable]).size:
            raise InputError(
                f"Found no time column among {listing(located.table.columns, 12)}, but places have several rows. "
                f"Name it with --time.{depth_among_rows(located, np.flatnonzero(usable), contents.series[usable])}"
            )
        notes.add("There is no time column, so the table was read as one survey; --time names one.")
    places, times, series, covariates = located.places, located.times, contents.series, contents.covariates
    if not usable.all():
        places, times, series = places.take(usable), times.take(usable), series[usable]
        covariates = {name: values[usable] for name, values in covariates.items()}
    if like is None:
        check_strays(places)
    frame = like.frame if like else replace(make_frame(places, notes), time=located.time_name, survey=located.survey)
    sites = make_sites(places, in_plane(places, frame, like), notes)
    site = sites.of_spot[places.spot]
    if like is None:
        station = groups(places.stations, sites.of_spot)[places.spot]
        clock, t = make_clock(times, station, series, options.timezone, notes)
        variables = tuple(held)
    else:
        clock, t = _on_lattice(on_clock(times, frame.clock, series, options.timezone, notes), like, notes)
        variables = like.variables
        if frame.depth and (far := far_depths(sites.xy[:, 2], like)):
            notes.alarm(f"The table's {far}.")
        covariates = {matching(name, list(like.covariates)) or name: values for name, values in covariates.items()}
        for i, name in enumerate((frame.x, frame.y)):
            if name in like.covariates:
                covariates[name] = frame.unproject(sites.xy)[site, i]
    index = {name: variables.index(matching(name, variables) or variables[0]) for name in held}
    variable, at, values, side = _in_order({index[name]: own for name, own in held.items()}, usable, site, t)
    data = Data(
        variables,
        sites.names,
        sites.xy,
        site[at],
        variable,
        t[at],
        values,
        replace(frame, clock=clock),
        {name: values[at] for name, values in covariates.items()},
        like.units if like else {name: unit for name, unit in contents.units.items() if name in held},
        members=sites.members,
    )
    position = at if usable.all() else np.flatnonzero(usable)[at]
    merged = merge_repeats(data, side, position, located, options.duplicates, notes)
    if sites.members:
        merged = with_twins(merged, data, side, located.places.names[position], options.duplicates == "drop")
    data = with_covariate_record(
        merged, located, contents.covariates, contents.series, usable, site, t, options.timezone, like
    )
    texts = {name: own if usable.all() else own[usable] for name, own in contents.texts.items()}
    data = with_depth_as_covariate(replace(data, descriptions=descriptions_of(texts, places, sites)))
    left = [variables[a] for a in np.flatnonzero(np.bincount(data.variable))]
    return data if like or len(left) == len(variables) else data.select(left)


def _in_order(held: dict[int, Results], usable: np.ndarray, site: np.ndarray, t: np.ndarray) -> list[np.ndarray]:
    """The variable, position among the usable rows, value and side of all results, by variable, site and time."""
    variables, parts = sorted(held), [held[a] for a in sorted(held)]
    if not usable.all():
        position = np.cumsum(usable) - 1
        parts = [own._replace(at=position[own.at]) for own in parts]
    variable = np.repeat(variables, [own.at.size for own in parts])
    starts = np.flatnonzero(np.r_[True, site[1:] != site[:-1]])
    backwards = np.flatnonzero(t[1:] < t[:-1]) + 1
    if starts.size == site.max() + 1 < site.size / 100 and np.isin(backwards, starts).all():
        # Each site is one run of rows in order of time, as when it has a file of its own.
        runs = [(own, np.searchsorted(own.at, np.append(starts, site.size))) for own in parts]
        pieces = [own.take(slice(ends[i], ends[i + 1])) for own, ends in runs for i in np.argsort(site[starts])]
    else:
        pieces = [own.take(np.lexsort((t[own.at], site[own.at]))) for own in parts]
    return [variable, *map(np.concatenate, zip(*pieces, strict=True))]


def _usable_rows(located: Located, held: dict[str, Results], notes: Notes) -> tuple[np.ndarray, bool]:
    """Mark the rows that have a value, a place and a time, and say whether these are all that have a value."""
    places = located.places
    usable = np.zeros(len(places.row), dtype=bool)
    for own in held.values():
        usable[own.at] = True
    if not usable.any():
        raise InputError(
            f"Found no values of any variable among the columns {listing(located.table.columns, 12)}. "
            f"{textwrap.shorten(' '.join(notes.lines[-2:]), 300)} A variable is a column of numbers that is not "
            "constant within stations; name one with --variables."
        )
    total, depth_is_joined = usable.sum(), located.layout.one("depth") in located.joined
    for what, known in (
        ("time", np.isfinite(located.times.wall)),
        ("coordinates", np.isfinite(places.plane).all(axis=1)[places.spot]),
        ("a depth", np.isfinite(places.points[:, 2:]).all(axis=1)[places.spot]),
        ("a position other than 0°, 0°", ~lost_fixes(places)[places.spot]),
    ):
        lost = usable & ~known
        if lost.any():
            names = sorted(set(places.names[lost]) - {""})
            cited = f"{counted(lost.sum(), 'row')} without {what} ({rows(places.row[lost])}"
            cited += f"; station {listing(names)})" if names else ")"
            usable &= known
            unlisted = bool(located.joined) and (what == "coordinates" or (what == "a depth" and depth_is_joined))
            if 2 * usable.sum() < total and not (unlisted and usable.any()):
                raise InputError(f"Most of the table cannot be used: {cited}. Fill in every row, also merged cells.")
            notes.loss(f"Dropped {cited}.")
    return usable, usable.sum() == total


def _on_lattice(t: np.ndarray, like: Data, notes: Notes) -> tuple[Clock, np.ndarray]:
    """The times on the lattice of ``like`` if they all lie near it; else as they are, on a clock without a step."""
    clock = like.frame.clock
    if clock.step is None:
        return clock, t
    snapped = like.t.min() + clock.step * np.round((t - like.t.min()) / clock.step)
    miss = np.abs(snapped - t).max() / clock.step
    if miss > JITTER:
        notes.add("The times do not lie on the data's regular step, and were kept as they are.")
        return replace(clock, step=None), t
    if miss > 1e-6:
        notes.add(f"Moved times by at most {miss:.2g} steps onto the data's regular step.")
    return clock, snapped if miss > 1e-6 else t
