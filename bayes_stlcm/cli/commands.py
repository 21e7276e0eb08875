"""One function per command. Each checks that it can write its output before it starts to work."""

import sys
from argparse import Namespace
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import bayes_stlcm as st
from bayes_stlcm.cli.rasters import raster_files, rasters
from bayes_stlcm.data.names import matching
from bayes_stlcm.data.provenance import stamp, stamp_in
from bayes_stlcm.errors import InputError
from bayes_stlcm.files import PathLike, atomic_path, check_writable, write_csv
from bayes_stlcm.readers.options import OPTIONS
from bayes_stlcm.readers.sources.archives import paths_of

RESULT = ["mean", "sd", "lower", "upper", "median"]
DESIGN_FILES = ("design.csv", "candidates.csv", "gain.png")
VALIDATION = ("leave_out", "folds", "horizon", "length", "test", "layout", "refit", "level", "seed")


def _given(arguments: Namespace, names: Iterable[str]) -> dict[str, Any]:
    return {name: getattr(arguments, name) for name in names if getattr(arguments, name, None) is not None}


def _prepare(out: PathLike, *inputs: str | None) -> None:
    for source in inputs:
        if source and Path(out).exists() and Path(source).exists() and Path(out).samefile(source):
            raise InputError(f"The output {out} is also an input, and would be overwritten. Choose another name.")
    check_writable(out)


def _files(arguments: Namespace) -> list[str]:
    """The files that are read, but for plots and layouts that an earlier run may have left in a folder."""
    given = [*arguments.source, *filter(None, [arguments.stations])]
    left = (".png", ".pdf", ".svg", ".jpg", ".toml")
    return [
        *(str(path) for path in paths_of(given) if path.suffix.lower() not in left),
        *filter(None, [arguments.layout]),
    ]


def _read(arguments: Namespace, columns: Sequence[str] = ()) -> "st.Data":
    """The data, with these ``columns`` beside the covariates."""
    options = _given(arguments, OPTIONS)
    if columns:
        options["covariates"] = ",".join(filter(None, [arguments.covariates, *columns]))
    data = st.read_data(arguments.source, **options)
    print(data, flush=True)
    return data


def _model(path: str | None) -> "st.Fit | str | None":
    """A saved fit; else the path, which ``fit`` reads as a model file."""
    if path is None or not Path(path).is_file():
        return path
    with open(path, "rb") as file:
        return st.load(path) if file.read(4) == b"\x89HDF" else path


def _transforms(given: list[str] | None, variables: tuple[str, ...]) -> dict[str, str]:
    items = [item.rpartition("=") for text in given or () for item in text.split(",")]
    named = {name.strip(): kind for name, _, kind in items if name}
    rest = [name for name in variables if name.casefold() not in {key.casefold() for key in named}]
    return {variable: kind for name, _, kind in items if not name for variable in rest} | named


def _by_variable(given: list[str] | None) -> Any:
    """From NAME=VALUE items, a dict; from one bare value, that value."""
    items = [item.rpartition("=") for text in given or () for item in text.split(",")]
    if all(name for name, _, _ in items):
        return {name.strip(): value.strip() for name, _, value in items} or None
    if len(items) > 1:
        raise InputError(f"Cannot tell which variable {given} are for. Write each as VARIABLE=VALUE.")
    return items[0][2].strip()


def _load(arguments: Namespace) -> "st.Fit":
    return st.load(arguments.source, covariates=rasters(arguments))


def _load_one_of_several(path: str, arguments: Namespace) -> "st.Fit":
    """A fit with those of the rasters that it has a covariate for."""
    return st.load(path, covariates=_rasters_for(st.load(path), arguments))


def _rasters_for(fitted: "st.Fit", arguments: Namespace) -> dict[str, Any]:
    known = list(dict.fromkeys(name.partition("=")[0] for name in fitted.study.target_columns))
    return {name: raster for name, raster in rasters(arguments).items() if matching(name, known)}


def _figure_options(arguments: Namespace) -> dict[str, Any]:
    """The keywords of ``write_maps`` that the flags for pictures give."""
    by_variable = {name: dict(getattr(arguments, name) or ()) for name in ("breaks", "limit_line")}
    return by_variable | _given(arguments, ("measured", "names", "ticks", "figure_format"))


def _explorer(maps: xr.Dataset, fitted: "st.Fit", folder: str, **options: Any) -> list[Path]:
    """Write map.html, unless the maps are too large for a page."""
    try:
        return [st.plots.interactive(maps, fitted, **options).save(Path(folder) / "map.html")]
    except InputError as error:
        if options.get("tiles"):
            raise
        print(f"No map.html was written. {error}", file=sys.stderr)
        return []


def demo(arguments: Namespace) -> None:
    from bayes_stlcm.cli.demo import run_demo

    check_writable(arguments.out, folder=True)
    run_demo(Path(arguments.out))


def check(arguments: Namespace) -> None:
    from bayes_stlcm.cli.check import read_or_advise, report
    from bayes_stlcm.plots.coverage import coverage
    from bayes_stlcm.plots.style import save

    _prepare(arguments.out, *_files(arguments))
    if arguments.write_layout:
        _prepare(arguments.write_layout, *_files(arguments))
    data = read_or_advise(arguments.source, _given(arguments, OPTIONS), arguments.write_layout)
    print(report(data), flush=True)
    print(f"\nWrote {save(coverage(data), arguments.out)}")


def fit(arguments: Namespace) -> None:
    from bayes_stlcm.adaptation.kinds import Kinds

    for out in filter(None, (arguments.out, arguments.model_out)):
        _prepare(out, *_files(arguments), *raster_files(arguments))
    if arguments.model_out and Path(arguments.model_out).resolve() == Path(arguments.out).resolve():
        raise InputError(f"--model-out would overwrite the fit in {arguments.out}. Give each its own name.")
    kinds = {name: _by_variable(getattr(arguments, name)) for name in ("family", "exposure", "errors")}
    data = _read(arguments, Kinds(**kinds).columns)
    names = "method basics scales separate period harmonics seed procedure refine adapt"
    names += " engine quick sampler draws tune chains target_accept"
    columns = [name.strip() for name in (arguments.covariates or "").split(",") if name.strip()]
    fitted = st.fit(
        data,
        model=_model(arguments.model),
        covariates=dict.fromkeys(columns) | rasters(arguments),
        transform=_transforms(arguments.transform, data.variables),
        bounds=dict(item for items in arguments.bounds or () for item in items) or None,
        support=dict(arguments.support or ()) or None,
        progress=not arguments.quiet,
        **kinds,
        **_given(arguments, names.split()),
    )
    fitted.save(arguments.out)
    if arguments.model_out:
        st.write_model(fitted.model, arguments.model_out)
    print(fitted)
    print(f"Wrote {arguments.out}")


def update(arguments: Namespace) -> None:
    from bayes_stlcm.plots.changes.words import of_shifts, shifts_if_any

    inputs = paths_of([*arguments.new, *filter(None, [arguments.stations])])
    _prepare(arguments.out, *[str(path) for path in inputs], arguments.layout, *raster_files(arguments))
    fitted = _load(arguments).updated(arguments.new, **_given(arguments, OPTIONS))
    fitted.save(arguments.out)
    print(*fitted.report["update"]["reading"], *fitted.report["update"]["notes"], sep="\n")
    for warning in fitted.report["update"]["warnings"]:
        print(f"stlcm: Warning: {warning}", file=sys.stderr)
    print(f"Wrote {arguments.out}", flush=True)
    if (found := shifts_if_any(fitted)) is not None:
        print(*of_shifts(found, fitted.data), sep="\n")


def predict(arguments: Namespace) -> None:
    from bayes_stlcm.readers.gridded.target_reader import read_targets

    _prepare(arguments.out, arguments.source, arguments.at, arguments.stations, *raster_files(arguments))
    fitted = _load(arguments)
    columns_needed = fitted.study.trend.attributes if arguments.basics else fitted.study.target_columns
    options: dict[str, Any] = _given(arguments, OPTIONS) | {"covariates": columns_needed}
    targets = read_targets(arguments.at, fitted.data, **options)
    result = fitted.predict(targets, level=arguments.level, basics=arguments.basics)
    names = result["variable"].values.tolist()
    assert targets.table is not None
    table = targets.table.iloc[np.repeat(np.arange(targets.t.size), len(names))]
    columns = {name: result[name].values.T.ravel() for name in RESULT}
    table = table.assign(variable=np.tile(np.array(names, dtype=object), targets.t.size), **columns)
    if arguments.basics:  # or the table could be taken for measurements
        table = table.assign(**{name: np.tile(result[name].values, targets.t.size) for name in ("label", "units")})
    write_csv(table, arguments.out, stamp(fitted.data))
    print(f"Wrote {len(table):,} predictions to {arguments.out}. Method: {result.attrs['method']}.")


def fill(arguments: Namespace) -> None:
    _prepare(arguments.out, arguments.source, *raster_files(arguments))
    fitted = _load(arguments)
    table = fitted.fill(**_given(arguments, ("level", "draws", "seed", "layout")))
    write_csv(table, arguments.out, stamp(fitted.data))
    print(f"Wrote {len(table):,} rows to {arguments.out}. Method: {table.attrs['method']}.")
    if table.attrs["missing"]:
        print(f"{table.attrs['missing']:,} values lack a covariate and are blank.")


def map(arguments: Namespace) -> None:
    from bayes_stlcm.cli.sections import check_grid, write_sections
    from bayes_stlcm.plots.folder import write_maps

    check_writable(arguments.out, folder=True)
    fitted = st.load(arguments.source)
    clock, step = fitted.data.frame.clock, fitted.data.step
    if not 1 <= arguments.steps <= 10_000:
        raise InputError(f"--steps is {arguments.steps}. Give 1 to 10,000.")
    times = arguments.time
    if times:
        times = clock.decode(np.unique(clock.encode(times)[:, None] + step * np.arange(arguments.steps)))
    options = _given(arguments, ("resolution", "bounds", "depths"))
    grid = st.grid(fitted.data, times, covariates=rasters(arguments), **options)
    if arguments.section:
        check_grid(grid)
    thresholds = dict(arguments.threshold or ())
    maps = fitted.predict(grid, level=arguments.level, thresholds=thresholds, basics=arguments.basics)
    masks, look = _given(arguments, ("boundary", "distance")), _figure_options(arguments)
    # The sections come first, so that a line beside the grid is refused before any file is written.
    written = write_sections(maps, fitted, arguments, look) if arguments.section else []
    written += write_maps(maps, fitted, arguments.out, **masks, **look)
    written += _explorer(maps, fitted, arguments.out, tiles=arguments.tiles, breaks=look["breaks"], **masks)
    print(f"Wrote {len(written)} files to {arguments.out}. Method: {maps.attrs['method']}.")
    if maps.attrs["missing"]:
        print(f"{maps.attrs['missing']:,} values lack a covariate and are blank.")


def assess(arguments: Namespace) -> None:
    from bayes_stlcm.cli import assessing
    from bayes_stlcm.observation.study import Study
    from bayes_stlcm.plots.assessment.folder import write_with_caution

    check_writable(arguments.out, folder=True)
    look, reading = _figure_options(arguments), _given(arguments, OPTIONS)
    if assessing.is_table(arguments.source):
        fitted, study = None, Study.of(assessing.table_in(arguments, reading))
    elif reading:
        raise InputError("The flags for reading are for a table, and a fit was given. Drop them.")
    else:
        fitted = _load(arguments) if arguments.at else _load_one_of_several(arguments.source, arguments)
        study = fitted.study
    request = assessing.request_in(arguments, study)
    inputs = arguments.source, arguments.at, arguments.zones, arguments.weights, arguments.boundary, arguments.stations
    for name in assessing.files_of(request):
        _prepare(Path(arguments.out, name), *inputs, *raster_files(arguments))
    assessing.check_flags(arguments, study.data, request)
    if fitted is None:
        fitted = assessing.quick_fit(arguments, study.data)
        request = assessing.request_in(arguments, fitted.study)
    held_out = assessing.in_folds(arguments, fitted, request)
    results = assessing.results_of(arguments, fitted, request)
    if look.pop("measured"):
        look["measured"] = results.get("places", False)
    command = assessing.quoted_command(arguments)
    written, caution = write_with_caution(
        fitted, list(results.values()), arguments.out, held_out, arguments.boundary, command, not arguments.quiet, look
    )
    if "maps" in results:
        shown = {
            "boundary": arguments.boundary,
            "breaks": look["breaks"],
            **assessing.beside_the_map(arguments, results),
        }
        written += _explorer(results["maps"].assign_attrs(caution=caution), fitted, arguments.out, **shown)
    print(assessing.summary(results))
    print(f"Wrote {len(written)} files to {arguments.out}. Start with {written[0].name}.")


def backtest(arguments: Namespace) -> None:
    from bayes_stlcm.plots.style import blank, save
    from bayes_stlcm.prediction.export import safe_names

    forecasts, by_horizon = Path(arguments.out, "forecasts.csv"), Path(arguments.out, "scores.csv")
    for out in (forecasts, by_horizon):
        _prepare(out, arguments.source, arguments.stations, *arguments.data)
    reading = _given(arguments, OPTIONS)
    if reading and not arguments.data:
        raise InputError("The flags for reading are for DATA, a longer record. Give it after the fit, or drop them.")
    fitted = _load(arguments)
    data = st.read_like(arguments.data, fitted.data, **reading) if arguments.data else None
    table = st.backtest(fitted, data, arguments.horizon, arguments.origin or arguments.origins, level=arguments.level)
    parts = {keys: st.scores(rows) for keys, rows in table.groupby(["method", "ahead"])}
    scores = pd.concat(parts, names=["method", "ahead"]).drop(columns="misfit").reset_index()
    write_csv(table, forecasts, stamp_in(table.attrs))
    write_csv(scores, by_horizon, stamp_in(table.attrs))
    comment = "; ".join(f"{name}: {value}" for name, value in stamp_in(table.attrs).items())
    for variable, safe in safe_names(table["variable"].unique()).items():
        axes = blank(1, 2)
        for ax, score in zip(axes[0], ("crps", "coverage"), strict=True):
            st.plots.backtest(table, variable, score, ax=ax)
        save(axes, Path(arguments.out, f"{safe}_skill.png"), comment)
    shown = scores.pivot(index=["variable", "ahead"], columns="method", values=["crps", "coverage"])
    print(shown.to_string(float_format="{:.3g}".format))
    print(f"Scheme: {table.attrs['scheme']}. Method: {table.attrs['method']}.\nWrote {arguments.out}")


def design(arguments: Namespace) -> None:
    from bayes_stlcm.plots.network import SIZE
    from bayes_stlcm.plots.style import blank, save

    chosen, every, picture = (Path(arguments.out) / name for name in DESIGN_FILES)
    for out in (chosen, every, picture):
        _prepare(out, arguments.source, arguments.candidates, arguments.region)
    fitted = _load(arguments)
    names = "candidates add remove boundary region weights variables measures resolution draws"
    ranked = st.design(fitted, **_given(arguments, names.split()))
    write_csv(ranked, chosen, stamp(fitted.data))
    write_csv(pd.DataFrame(ranked.attrs["candidates"]), every, stamp(fitted.data))
    look = _given(arguments, ("boundary", "names", "ticks"))
    save(st.plots.gain(ranked, fitted.data, ax=blank(size=SIZE)[0, 0], **look), picture)
    shares = dict.fromkeys(("gain", "spread", "total"), "{:.2%}".format)
    print(ranked.loc[:, :"total"].to_string(index=False, formatters=shares, float_format="{:.7g}".format))
    print("The gain is the fall in the mean predictive variance over the region, as a share of today's.")
    print(f"Method: {ranked.attrs['method']}.\nWrote {', '.join(DESIGN_FILES)} to {arguments.out}.")


def _load_to_ask(arguments: Namespace, *tables: str) -> "st.Fit":
    """The fit, once it is known that these ``tables`` can be written to the folder."""
    check_writable(arguments.out, folder=True)
    for name in tables:
        _prepare(Path(arguments.out, name), arguments.source, *raster_files(arguments))
    return _load(arguments)


def effect(arguments: Namespace) -> None:
    from bayes_stlcm.changes.series import table_in
    from bayes_stlcm.cli import changes
    from bayes_stlcm.plots.changes.words import of_effect

    fitted = _load_to_ask(arguments, "effect.csv", "placebos.csv")
    table = st.effect(fitted, arguments.start, arguments.end, arguments.stations, arguments.level)
    tables = {"effect.csv": table, "placebos.csv": table_in(table, "placebos")}
    figures = changes.effect_figures(table, each_station=len(set(arguments.stations or ())) > 1)
    changes.write(arguments, tables, figures, of_effect(table, fitted.data))


def trends(arguments: Namespace) -> None:
    from bayes_stlcm.cli import changes
    from bayes_stlcm.plots.changes.words import of_trends

    fitted = _load_to_ask(arguments, "trends.csv")
    table = st.trends(fitted, arguments.level)
    figures = changes.trend_figures(table, fitted.data, arguments)
    changes.write(arguments, {"trends.csv": table}, figures, of_trends(table))


def shifts(arguments: Namespace) -> None:
    from bayes_stlcm.cli import changes
    from bayes_stlcm.plots.changes.words import of_shifts

    fitted = _load_to_ask(arguments, "shifts.csv")
    table = st.shifts(fitted, arguments.level)
    changes.write(arguments, {"shifts.csv": table}, changes.shift_figures(table), of_shifts(table, fitted.data))


def cv(arguments: Namespace) -> None:
    from bayes_stlcm.validation.scoring import VALUE_SCORES

    _prepare(arguments.out, arguments.source, arguments.test, *raster_files(arguments))
    thresholds = dict(arguments.threshold or ())
    table = st.cross_validate(_load(arguments), thresholds=thresholds, **_given(arguments, VALIDATION))
    write_csv(table.drop(columns=VALUE_SCORES), arguments.out, stamp_in(table.attrs))
    print(st.scores(table).T.to_string(float_format="{:.4g}".format))
    print(f"Scheme: {table.attrs['scheme']}. Method: {table.attrs['method']}.\nWrote {arguments.out}")


def verify(arguments: Namespace) -> None:
    if arguments.out:
        _prepare(arguments.out, arguments.source)
    loaded = st.load(arguments.source)
    table = loaded.verify(seed=arguments.seed)
    print(table.to_string(float_format="{:.2f}".format))
    print(f"Method: {table.attrs['method']}.")
    print(f"{table['too_far'].sum()} of {len(table)} parameters are clearly too far from the exact posterior.")
    if arguments.out:
        write_csv(table.reset_index(names="parameter"), arguments.out, stamp(loaded.data))
        print(f"Wrote {arguments.out}")


def compare(arguments: Namespace) -> None:
    from bayes_stlcm.plots.report import write_report
    from bayes_stlcm.validation.baseline import inverse_distance
    from bayes_stlcm.validation.comparison import BASELINE, require_same_data, thresholds_of_each

    _prepare(arguments.out, arguments.test, *arguments.source)
    stems = [Path(path).stem for path in arguments.source]
    names = [stem if stems.count(stem) == 1 else f"{stem} ({i})" for i, stem in enumerate(stems, 1)]
    fits = {name: _load_one_of_several(path, arguments) for name, path in zip(names, arguments.source, strict=True)}
    require_same_data(fits)
    limits = thresholds_of_each(fits, dict(arguments.threshold or ()))
    data = fits[names[0]].data
    maps = {}
    for name, fitted in fits.items():
        time = arguments.time or data.frame.clock.decode(np.array([data.t.max()]))
        grid = st.grid(fitted.data, time, depths=arguments.depths, covariates=_rasters_for(fitted, arguments))
        if set(fitted.study.trend.covariates) <= grid.covariates.keys():
            maps[name] = fitted.predict(grid, level=arguments.level)
        else:
            print(f"{name} gets no map: give its covariates with --covariate NAME=RASTER.", file=sys.stderr)
    tables = {
        name: st.cross_validate(fitted, thresholds=limits[name], **_given(arguments, VALIDATION))
        for name, fitted in fits.items()
    }
    if arguments.leave_out == "station" and not (arguments.folds or arguments.test):
        tables[BASELINE] = inverse_distance(
            data, level=arguments.level, thresholds=limits[names[0]], families=fits[names[0]].study.observation.families
        )
    by_time = arguments.leave_out == "future" and len(data.station_xy) < 3
    scores = st.compare(tables, level=arguments.level, seed=arguments.seed, resample="time" if by_time else "station")
    checks = {name: st.model_checks(fitted, seed=arguments.seed) for name, fitted in fits.items()}
    write_report(fits, scores, tables, arguments.out, maps=maps, checks=checks, **_figure_options(arguments))
    shown = scores[["rmse", "mae", "crps", "coverage", "refitted", "rmse_difference", "rmse_se"]]
    print(shown.to_string(float_format="{:.4g}".format))
    print(*scores.attrs["notes"], sep="\n")
    print(f"Wrote {arguments.out}")


def variogram(arguments: Namespace) -> None:
    from bayes_stlcm.classical.variogram import variogram_table

    kind = Path(arguments.out).suffix.lower()
    if kind not in (".csv", ".nc", ".png", ".pdf", ".svg"):
        raise InputError(
            f"Cannot tell what to write to {arguments.out}. End its name in .csv, .nc, .png, .pdf or .svg."
        )
    _prepare(arguments.out, *_files(arguments), arguments.model)
    data = _read(arguments)
    names = "cutoff width time_lags time_tolerance direction angle_tolerance"
    sample, given = st.sample_variogram(data, **_given(arguments, names.split())), _model(arguments.model)
    model = None if given is None else st.krige(data, given).model
    if model is not None:
        print(model)
    if kind == ".csv":
        write_csv(variogram_table(sample), arguments.out, stamp(data))
    elif kind == ".nc":
        with atomic_path(arguments.out) as scratch:
            scratch.write_bytes(sample.assign_attrs(stamp(data)).to_netcdf(engine="h5netcdf"))
    else:
        from bayes_stlcm.plots.style import blank, save

        p = len(data.variables)
        views = 3 if data.frame.depth is None else 4
        save(st.plots.variograms(sample, model, ax=blank(p * (p + 1) // 2, views)), arguments.out)
    print(f"Wrote {arguments.out}")


def cok2st(arguments: Namespace) -> None:
    from bayes_stlcm.gslib.cok2st import cok2st_model, run_cok2st

    if arguments.model_out is None:
        print(run_cok2st(arguments.source))
        return
    _prepare(arguments.model_out, arguments.source)
    st.write_model(cok2st_model(arguments.source), arguments.model_out)
    print(f"Wrote {arguments.model_out}")


def removemult(arguments: Namespace) -> None:
    from bayes_stlcm.gslib.removemult import run_removemult

    print(run_removemult(arguments.source))
