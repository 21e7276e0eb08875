"""The TOML model file. docs/models.md describes the format."""

import tomllib
from dataclasses import MISSING, fields
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from bayes_stlcm.covariance import gneiting  # noqa: F401  (defines a kind that files may name)
from bayes_stlcm.covariance.basics import Basic, ProductSum, coefficients_from_sills
from bayes_stlcm.covariance.integrated import Integrated
from bayes_stlcm.covariance.kernel import K, Kernel, is_built_in, kinds
from bayes_stlcm.covariance.layered import Layered
from bayes_stlcm.covariance.lcm import LCM, nearest_psd
from bayes_stlcm.covariance.mixing import Mixing
from bayes_stlcm.covariance.smoothed import Smoothed
from bayes_stlcm.covariance.structure import Marginal, Structure
from bayes_stlcm.errors import InputError
from bayes_stlcm.files import PathLike, read_toml, write_text

FORMAT = 3  # 2 added attributes and the smoothed structure, and 3 the layered one
Table = dict[str, Any]  # parsed TOML


def read_model(path: PathLike) -> LCM:
    """Read a model file, or a published model by name.

    Parameters
    ----------
    path : path or str
        A TOML file, or one of "milan_1997", "milan_1999", "puglia_2006" and "puglia_2009".

    Returns
    -------
    LCM
    """
    return model_from_document(read_document(path), str(path))


def write_model(model: LCM, path: PathLike) -> None:
    """Write ``model`` as a TOML file, atomically."""
    write_text(model_to_text(model), path)


def read_document(path: PathLike) -> Table:
    """The parsed TOML of a model file or a published model."""
    package = Path(__file__).parents[1]
    published = {f.stem: f for folder in (package.parent, package) for f in (folder / "models").glob("*.toml")}
    file = Path(path) if Path(path).is_file() else published.get(str(path), Path(path))
    return read_toml(file, "model", f"Give a TOML file, or one of {', '.join(sorted(published))}.")


def model_from_text(text: str) -> LCM:
    """The inverse of ``model_to_text``."""
    return model_from_document(tomllib.loads(text), "The model")


def model_from_document(document: Table, source: str) -> LCM:
    """Build the model of a parsed file; ``source`` names it in errors."""
    where = source
    try:
        version = document.get("format")
        if type(version) is int and version > FORMAT:
            raise InputError(f"It has format {version}, and this release reads up to {FORMAT}. Upgrade bayes-stlcm.")
        if version not in range(1, FORMAT + 1):
            raise InputError("It must open with the line: format = 1")
        _allow(
            document,
            {"format", "title", "source", "variables", "space_unit", "time_unit", "phi", "basic", "attributes"},
        )
        variables = document["variables"]
        if not isinstance(variables, list) or not all(isinstance(name, str) for name in variables):
            raise InputError('variables must be a list of names, such as ["CO", "NO2"].')
        shared = {name: _build(Mixing, table) for name, table in document.get("phi", {}).items()}
        basics, matrices, notes = [], [], []
        for j, table in enumerate(document["basic"], 1):
            where = f"{source}, basic {j}"
            table = dict(table)
            B, repair = _matrix(table.pop("B")), table.pop("repair", False)
            if not isinstance(repair, bool):
                raise InputError(f"repair = {repair!r} is of the wrong kind. Write true or false, without quotes.")
            if repair and B.size and np.allclose(B, B.swapaxes(-1, -2), atol=0) and np.linalg.eigvalsh(B).min() < 0:
                notes.append(f"B of basic {j} had an eigenvalue of {np.linalg.eigvalsh(B).min():.4g}, set to zero")
                B = nearest_psd(B)
            basics.append(basic_from_table(table, shared))
            matrices.append(B)
        where = source
        units = document.get("space_unit"), document.get("time_unit")
        return LCM(variables, basics, matrices, *units, tuple(notes), document.get("attributes", ()))
    except InputError as error:
        raise InputError(f"{where}: {error}") from error
    except KeyError as error:
        raise InputError(f"{where}: the entry {error} is missing. See the model files in the manual.") from error
    except (TypeError, ValueError, AttributeError, ArithmeticError) as error:
        raise InputError(
            f"{where}: an entry is of the wrong kind ({error}). See the model files in the manual."
        ) from error


def _matrix(rows: object) -> np.ndarray:
    """An entry B as an array; an empty one, which the LCM refuses, unless it is square and finite."""
    try:
        B = np.atleast_2d(np.array(rows, dtype=float))
    except ValueError:
        return np.zeros((0, 0))
    return B if B.shape[-1] == B.shape[-2] and np.isfinite(B).all() else np.zeros((0, 0))


def basic_from_table(table: Table, shared: dict[str, Mixing]) -> Basic:
    """The basic of one ``[[basic]]`` table without its B; ``shared`` holds the named mixing densities."""
    table = {"type": ProductSum.kind, **table}
    if table["type"] == ProductSum.kind:
        _allow(table, {"type", "space", "time", "K", "global_sill", "k"})
        space, time = (marginal_from_tables(table[axis]) for axis in ("space", "time"))
        return ProductSum(space, time, K=table.get("K"), global_sill=table.get("global_sill"), k=table.get("k"))
    if "global_sill" in table and "k" not in table:
        table["k"] = coefficients_from_sills(*(table.pop(f"{part}_sill") for part in ("space", "time", "global")))
    if isinstance(table.get("phi"), str):
        if table["phi"] not in shared:
            raise InputError(f"There is no table [phi.{table['phi']}]. Add it, or give phi in the basic.")
        table["phi"] = shared[table["phi"]]
    elif "phi" in table:
        table["phi"] = _build(Mixing, table["phi"])
    return _build(Basic, table)


def marginal_from_tables(tables: Table | list[Table]) -> Marginal:
    """The marginal of one structure's table, or of a list of them."""
    return Marginal(tuple(_build(Structure, t) for t in (tables if isinstance(tables, list) else [tables])))


def _build(base: type[K], table: Table) -> K:
    """The kernel of one table. Its type is looked up among the classes already defined, and never imported."""
    table, known = dict(table), kinds(base)
    kind = table.pop("type")
    if kind not in known:
        raise InputError(
            f"Unknown type {kind!r}. Use one of {', '.join(known)}. "
            f"If it is a {base.noun} of your own, define or import its class before reading the file."
        )
    if kind == "cosine" and "period" in table:
        if "range" in table:
            raise InputError("A cosine has both a period and a range. Give its period alone.")
        table["range"] = table.pop("period")
    own = {f.name: f for f in fields(known[kind])}
    _allow(table, set(own))
    lists = ["k", "a", "weights", "shapes", "attribute_ranges"]
    for name, value in table.items():
        if isinstance(value, dict):
            table[name] = _build(Structure, value)
        elif is_built_in(known[kind]) and isinstance(value, list | tuple) != (name in lists):
            raise InputError(f"{name} = {value!r} is of the wrong kind. Only {', '.join(lists)} are lists.")
        elif isinstance(value, list):
            table[name] = marginal_from_tables(value) if value and isinstance(value[0], dict) else tuple(value)
    for name, f in own.items():
        if f.default is MISSING and f.default_factory is MISSING and name not in table:
            raise InputError(f"A {kind} needs a {name}. Add it.")
    return known[kind](**table)


def _allow(table: Table, known: set[str]) -> None:
    if unknown := table.keys() - known:
        raise InputError(f"Unknown entry {min(unknown)!r}. The entries here are {', '.join(sorted(known))}.")


def model_to_text(model: LCM) -> str:
    """The TOML text of ``model``. Numbers keep their full precision."""
    head = {"format": _format_of(model), "variables": list(model.variables)}
    head |= {name: getattr(model, name) for name in ("attributes", "space_unit", "time_unit") if getattr(model, name)}
    lines = [f"{name} = {_inline(value)}" for name, value in head.items()]
    densities = {id(b.phi): b.phi for b in model.basics if isinstance(b, Integrated)}
    names = {key: f"phi{i}" for i, key in enumerate(densities, 1)}
    for key, phi in densities.items():
        lines += ["", f"[phi.{names[key]}]", *(f"{k} = {_inline(v)}" for k, v in _table(phi).items())]
    for basic, B in zip(model.basics, model.coregionalization, strict=True):
        table = _table(basic) | {"B": B.tolist()}
        if isinstance(basic, Integrated):
            table["phi"] = names[id(basic.phi)]
        lines += ["", "[[basic]]", *(f"{name} = {_inline(value)}" for name, value in table.items())]
        lines.append(f"# K = {basic.K:.6g} (at most {basic.K_max:.6g}); global sill {basic.global_sill:.6g}")
    return "\n".join(lines) + "\n"


def _format_of(model: LCM) -> int:
    """The earliest format that holds ``model``, so that older releases open all that they can."""
    marginals = [m for basic in model.basics if isinstance(basic, ProductSum) for m in (basic.space, basic.time)]
    structures = [s for marginal in marginals for s in marginal.structures]
    if any(isinstance(s, Layered) for s in structures):
        return 3
    return 2 if model.attributes or any(isinstance(s, Smoothed) for s in structures) else 1


def _table(item: Kernel) -> Table:
    cls, reader = type(item), kinds(Kernel).get(item.kind, Kernel)
    if (cls.__module__, cls.__qualname__) != (reader.__module__, reader.__qualname__):
        raise InputError(f"{cls.__name__} and {reader.__name__} both have the kind {item.kind!r}. Give one another.")
    table: Table = {"type": item.kind}
    for f in fields(item):
        value = getattr(item, f.name)
        # The defaults of a user's class may change between saving and loading.
        always = f.name in ("sill", "example", "n", "beta", "smoothness") or not is_built_in(cls)
        if isinstance(value, Marginal):
            table[f.name] = [_table(s) for s in value.structures]
        elif isinstance(value, Structure):
            table[f.name] = _table(value)
        elif not isinstance(value, Mixing) and (always or value != f.default):
            if np.asarray(value).dtype.kind not in "biufU":
                raise InputError(f"A file cannot hold the {f.name} of {item.title()}. Make it a number or a text.")
            table["period" if (item.kind, f.name) == ("cosine", "range") else f.name] = value
    return table


def _inline(value: object) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{name} = {_inline(item)}" for name, item in value.items()) + " }"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_inline, value)) + "]"
    plain = value.tolist() if isinstance(value, np.generic | np.ndarray) else value
    return tomli_w.dumps({"v": plain})[len("v = ") :].strip()
