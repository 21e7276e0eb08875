"""A saved fit: one NetCDF file of arrays and JSON. The manual's page on the architecture describes the format."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bayes_stlcm.bayes.exact.discrepancy import Discrepancy
from bayes_stlcm.covariance.lcm import LCM
from bayes_stlcm.covariance.model_file import model_from_text, model_to_text
from bayes_stlcm.data.frame import Frame
from bayes_stlcm.data.observations import Data
from bayes_stlcm.data.provenance import Creation, stamp
from bayes_stlcm.data.record import CovariateRecord
from bayes_stlcm.data.samples import Censored, Replicates, Twins
from bayes_stlcm.data.trend import Trend
from bayes_stlcm.errors import InputError
from bayes_stlcm.files import PathLike, atomic_path
from bayes_stlcm.fits.state import State
from bayes_stlcm.observation.families import FAMILIES, Family
from bayes_stlcm.observation.noise import Noise
from bayes_stlcm.observation.observation import Observation
from bayes_stlcm.observation.pseudo_values import PseudoValues
from bayes_stlcm.observation.scale import Scale
from bayes_stlcm.observation.spells import FOLDS
from bayes_stlcm.observation.study import Study
from bayes_stlcm.observation.support import Support
from bayes_stlcm.observation.tails import Tail
from bayes_stlcm.observation.warps import BoxCox, Transform, Warp
from bayes_stlcm.solvers.lattice.departures import Departures

FORMAT = 4
WARPS: dict[str, type[Warp]] = {"transform": Transform, "box-cox": BoxCox}
COLUMNS = ("site", "variable", "t", "values")


def _plain(value: object) -> object:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, LCM):
        return model_to_text(value)
    raise TypeError(value)


def without_code(options: Mapping[str, Any]) -> dict[str, Any]:
    """A fit's options with its priors as names and numbers; marked as "custom" if they cannot be."""
    if not options.get("priors"):
        return dict(options)
    from bayes_stlcm.bayes.priors.stored import NotStorable, describe

    try:
        return {**options, "priors": None, "stored_priors": describe(options["priors"])}
    except NotStorable:
        return {"custom": True}


def _options(fit: State) -> dict[str, Any]:
    try:
        return json.loads(json.dumps(without_code(fit.options), default=_plain))
    except TypeError:  # anything else would need a pickle
        return {"custom": True}


def _parts(fit: State) -> dict[str, np.ndarray]:
    """The arrays that only some fits have, as "part.field"."""
    data, study = fit.data, fit.study
    parts: dict[str, dict[str, Any]] = {}
    if data.censored:
        parts["censored"] = vars(data.censored) | _numbered(data.censored.covariates, list(data.covariates))
    if data.record:
        parts["record"] = vars(data.record) | _numbered(data.record.covariates, list(data.record.covariates))
    if study.observation.noise.variance.size:
        parts["noise"] = vars(study.observation.noise)
    if fit.ties:
        parts["departures"] = _departure_arrays(fit.ties)
    if fit.discrepancy:
        parts["discrepancy"] = fit.discrepancy.arrays()
    as_they_are = {
        "replicates": data.replicates,
        "outvoted": data.outvoted,
        "twins": data.twins,
        "stand_ins": study.learned,
        "scale": fit.scale,
    }
    parts |= {name: vars(part) for name, part in as_they_are.items() if part}
    return {
        f"{part}.{name}": array
        for part, fields in parts.items()
        for name, array in fields.items()
        if name != "covariates" and array is not None
    }


def _numbered(covariates: Mapping[str, np.ndarray], names: Sequence[str]) -> dict[str, np.ndarray]:
    """The ``covariates`` by their place among the ``names``, which need not be valid in NetCDF."""
    return {f"covariate_{i}": covariates[name] for i, name in enumerate(names) if name in covariates}


def _named(arrays: dict[str, Any], names: Sequence[str]) -> dict[str, Any]:
    """``arrays`` with the reverse of ``_numbered`` as their "covariates"."""
    numbered = {f"covariate_{i}": name for i, name in enumerate(names)}
    covariates = {name: arrays[key] for key, name in numbered.items() if key in arrays}
    return {key: array for key, array in arrays.items() if key not in numbered} | {"covariates": covariates}


def _text_checksum(attrs: Mapping[Any, Any]) -> str:
    """HDF5 checks its arrays, but not its text."""
    return hashlib.sha256(f"{attrs['header']}\0{attrs['model']}".encode()).hexdigest()


def _least_format(fit: State) -> int:
    """The first format whose readers understand the fit, so that earlier releases go on opening what they can."""
    by_level = fit.scale is not None and fit.scale.by_level is not None
    frame = fit.data.frame
    return 4 if by_level or frame.clock.stamps == "end" or frame.depth else 3


def save(fit: State, path: PathLike) -> None:
    """``Fit.save``."""
    data, study = fit.data, fit.study
    kinds = {kind: name for name, kind in WARPS.items()}
    if "data" in fit.all_groups:
        raise InputError('A saved fit keeps its observations in the group "data". Rename that group of idata.')
    # Readers of format 3 pass over new keys of the header itself, and fail on any within its parts.
    frame, support = data.frame.to_dict(), asdict(study.support)
    del frame["clock"]["stamps"]
    if not study.support.at_end:
        del support["at_end"]
    header = {
        "method": fit.method,
        "creation": asdict(fit.creation),
        "data": {
            "variables": data.variables,
            "stations": data.stations,
            "units": dict(data.units),
            "notes": data.notes,
            "source": data.source,
            "covariate_units": dict(data.covariate_units),
        },
        "members": dict(data.members),
        "covariates": list(data.covariates),
        "recorded": list(data.record.covariates),
        "frame": frame,
        "stamps": data.frame.clock.stamps,
        "descriptions": {column: dict(texts) for column, texts in data.descriptions.items()},
        "fixed": dict(data.fixed),
        "layout": data.layout,
        "transforms": [{"type": kinds[type(warp)], **asdict(warp)} for warp in study.transforms[: len(data.variables)]],
        "families": [_family_to_dict(family) for family in study.observation.families],
        "parts": sorted(fit.parts),
        "mixture": fit.mixture,
        "averaged": fit.averaged,
        "intervals": study.observation.intervals,
        "support": support,
        "trend": asdict(fit.study.trend),
        "known_mean": fit.known_mean,
        "model_notes": fit.template.notes,
        "report": dict(fit.report),
        "options": _options(fit),
    }
    arrays: dict[str, tuple] = {name: ("observation", getattr(data, name)) for name in COLUMNS}
    arrays |= {key: ("observation", x) for key, x in _numbered(data.covariates, list(data.covariates)).items()}
    arrays |= {name: ([f"{name}_{axis}" for axis in range(x.ndim)], x) for name, x in _parts(fit).items()}
    attrs: dict[str, Any] = {"stlcm_format": _least_format(fit)}
    attrs |= {"header": json.dumps(header, default=_plain), "model": model_to_text(fit.template)}
    attrs |= {"text_sha256": _text_checksum(attrs), **stamp(data)}
    groups = {
        "/": xr.Dataset(attrs=attrs),
        "data": xr.Dataset({**arrays, "xy": (("place", "axis"), data.xy)}),
        **fit.all_groups,
    }
    tree = xr.DataTree.from_dict(groups)
    # Checksums, so that a damaged file is refused and not misread.
    checked = {"zlib": True, "complevel": 1, "fletcher32": True}
    encoding = {
        f"/{group}": {name: checked for name, x in ds.items() if x.ndim and x.dtype.kind in "biuf"}
        for group, ds in groups.items()
        if group != "/"
    }
    with atomic_path(path) as scratch:
        # Built in memory: HDF5 does not survive a disk that fills up under it.
        scratch.write_bytes(tree.to_netcdf(engine="h5netcdf", encoding=encoding))


def load(path: PathLike) -> State:
    """``bayes_stlcm.load``."""
    if not Path(path).is_file():
        raise InputError(f"There is no file {path}. Give the path of a fit that stlcm fit wrote.")
    try:
        with open(path, "rb") as file, xr.open_datatree(file, engine="h5netcdf", decode_times=False) as tree:
            version = int(tree.attrs["stlcm_format"])
            fit = _read(tree.load(), version) if version <= FORMAT else None
    except InputError:  # such as a structure of the user's own that is not defined here
        raise
    except Exception as error:  # HDF5 reports damage by many kinds of exception
        raise InputError(
            f"{path} is damaged or is no saved fit ({type(error).__name__}: {error}). "
            "Restore it from a copy, or run stlcm fit again."
        ) from error
    if fit is None:
        raise InputError(f"{path} has format {version}, and this release reads up to {FORMAT}. Upgrade bayes-stlcm.")
    return fit


def _tuples(plain: dict[str, Any]) -> dict[str, Any]:
    return {name: tuple(value) if isinstance(value, list) else value for name, value in plain.items()}


def _family_to_dict(family: Family) -> dict[str, Any]:
    """All but its warp, which the header has held on its own since the first format."""
    return {"name": family.name} | {name: value for name, value in asdict(family).items() if name != "warp"}


def _family(plain: dict[str, Any], warp: Warp) -> Family:
    options = {name: value for name, value in plain.items() if name not in ("name", "tail")}
    return FAMILIES[plain["name"]](warp=warp, tail=Tail(**_tuples(plain.get("tail", {}))), **options)


def _scale(arrays: dict[str, np.ndarray], sites: int) -> Scale:
    """Format 2 dealt the stations into groups in turn, and had one doubt for all places."""
    return Scale(**{"fold": np.arange(sites) % FOLDS, "elsewhere_doubt": arrays["doubt"], **arrays})


def _members(header: dict[str, Any]) -> dict[str, tuple[str, ...]]:
    """The stations of each shared site. Up to format 2, only the site's name told of them."""
    by_name = {name: name.split(" + ") for name in header["data"]["stations"] if " + " in name}
    return _tuples(header.get("members", by_name))


def _data(header: dict[str, Any], parts: dict[str, dict[str, Any]]) -> Data:
    clock = {**header["frame"]["clock"], "stamps": header.get("stamps")}
    return Data(
        **_tuples(header["data"]),
        **_named(parts[""], header["covariates"]),
        frame=Frame.from_dict({**header["frame"], "clock": clock}),
        censored=Censored(**_named(parts.get("censored", {}), header["covariates"])),
        record=CovariateRecord(**_named(parts.get("record", {}), header.get("recorded", []))),
        replicates=Replicates(**parts.get("replicates", {})),
        outvoted=Replicates(**parts.get("outvoted", {})),
        twins=Twins(**parts.get("twins", {})),
        members=_members(header),
        descriptions=header.get("descriptions", {}),
        fixed=header.get("fixed", {}),
        layout=header.get("layout"),
    )


def _study(header: dict[str, Any], parts: dict[str, dict[str, Any]]) -> Study:
    warps = [WARPS[plain.pop("type", "transform")](**plain) for plain in header["transforms"]]
    described = header.get("families", [{"name": "continuous"}] * len(warps))
    families = tuple(_family(plain, warp) for plain, warp in zip(described, warps, strict=True))
    return Study(
        _data(header, parts),
        Observation(families, Noise(**parts.get("noise", {})), header.get("intervals", False)),
        Trend.from_dict(header["trend"]),
        PseudoValues(**parts["stand_ins"]) if "stand_ins" in parts else None,
        Support(**_tuples(header.get("support", {}))),
    )


def _departure_arrays(departures: Departures) -> dict[str, np.ndarray]:
    """NetCDF has no complex numbers. The second column of the weights marks the bands that have delays."""
    ties = departures.ties
    weights = np.column_stack([departures.weights, ties.imag.any(axis=(1, 2))])
    return vars(departures) | {"ties": ties.real, "delays": ties.imag, "weights": weights}


def _departures(arrays: dict[str, np.ndarray]) -> Departures:
    ties = arrays["ties"] + 1j * arrays["delays"]
    return Departures(ties, arrays["weights"][:, 0], arrays["scale"], arrays["doubt"])


def _read(tree: xr.DataTree, version: int) -> State:
    if version >= 3 and tree.attrs["text_sha256"] != _text_checksum(tree.attrs):
        raise ValueError("its header does not match its checksum")
    header = json.loads(tree.attrs["header"])
    parts: dict[str, dict[str, Any]] = {}
    for name, array in tree["data"].to_dataset().items():
        part, _, field = str(name).rpartition(".")
        parts.setdefault(part, {})[field] = array.values
    study = _study(header, parts)
    options, known = header["options"], header["known_mean"]
    if options.get("model"):
        options["model"] = model_from_text(options["model"])
    return State(
        header["method"],
        study,
        replace(model_from_text(tree.attrs["model"]), notes=tuple(header["model_notes"])),
        None if known is None else np.array(known),
        {name: xr.decode_cf(node.to_dataset()) for name, node in tree.children.items() if name != "data"},
        header["report"],
        options,
        parts=frozenset(header.get("parts", header["report"].get("parts", ()))),
        averaged=header.get("averaged", False),
        mixture=header.get("mixture", "paired" if header["report"].get("mixture", version > 1) else "gaussian"),
        creation=Creation(**header["creation"]) if version >= 3 else Creation("0.1.0", None),
        scale=_scale(parts["scale"], len(study.results.xy)) if "scale" in parts else None,
        ties=_departures(parts["departures"]) if "departures" in parts else None,
        discrepancy=Discrepancy.of(parts["discrepancy"]) if "discrepancy" in parts else None,
    )
