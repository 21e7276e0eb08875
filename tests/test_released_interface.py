"""The interface of every release so far. Names and parameters may be added; none of these may go or move.

A signature lists the parameters that can be passed by position, in order, and after * those passed by name.
"""

import argparse
import dataclasses
import inspect
from functools import reduce
from importlib import import_module
from typing import get_args

import pytest

import bayes_stlcm as st
from bayes_stlcm.cli.arguments import parser

READING = (
    "variables covariates stations station x y lon lat crs time variable_column value_column variable_name sheet "
    "encoding separator decimal date_order date_format timezone missing valid censored duplicates"
)
READING_FLAGS = " ".join("--" + name.replace("_", "-") for name in READING.split())
SAMPLING = (
    "sampler draws tune chains target_accept cores log_likelihood random_seed progressbar nuts_sampler nuts "
    "idata_kwargs return_inferencedata discard_tuned_samples compute_convergence_checks"
)
SIGNATURES = {
    "Basic.components": "dx dy u",
    "Basic.joint": "dx dy u",
    "Basic.parts": "reach",
    "Basic.stretched": "space time",
    "Bessel": "range * sill ratio angle",
    "Block": "x y t nx ny nt",
    "Block.lags": "",
    "Cosine": "range * sill ratio angle",
    "Data": (
        "variables stations xy site variable t values frame covariates units notes censored replicates outvoted "
        "members source attributes covariate_units record rasters"
    ),
    "Data.at_sites": "name",
    "Data.censor": "side",
    "Data.from_arrays": "xy t values variables frame",
    "Data.joined": "",
    "Data.rescaled": "factor shift",
    "Data.select": "variables",
    "Data.subset": "keep",
    "Data.to_frame": "",
    "Exponential": "range * sill ratio angle attribute_ranges",
    "Exponential.spreads": "rng n",
    "Fit.extend": "draws * seed progress",
    "Fit.fill": "* level draws seed layout",
    "Fit.leave_out": "unit",
    "Fit.models": "count group",
    "Fit.moments": "points",
    "Fit.of": "state",
    "Fit.posterior_predictive": "draws seed",
    "Fit.predict": "targets * level thresholds draws seed noise kind search block colocated",
    "Fit.refit": "data * from_here",
    "Fit.save": "path",
    "Fit.simulate": "seed",
    "Fit.summary": "level",
    "Fit.with_data": "data",
    "GammaMixing": "n beta",
    "GammaMixing.log_density": "a",
    "GammaMixing.rule": "n",
    "Gaussian": "range * sill ratio angle attribute_ranges",
    "Gaussian.spreads": "rng n",
    "Gneiting": "space_range time_range interaction alpha delta k",
    "Gneiting.components": "dx dy u",
    "Gneiting.joint": "dx dy u",
    "Gneiting.parts": "reach",
    "Gneiting.stretched": "space time",
    "GridMixing": "a weights",
    "GridMixing.rule": "n",
    "HalfNormalMixing": "n beta",
    "HalfNormalMixing.log_density": "a",
    "HalfNormalMixing.rule": "n",
    "HoleEffect": "range * sill ratio angle",
    "Integrated": "* example phi k b c alpha delta omega form tolerance",
    "Integrated.components": "dx dy u",
    "Integrated.joint": "dx dy u",
    "Integrated.kernels": "a",
    "Integrated.parts": "reach",
    "Integrated.probe": "a reach",
    "Integrated.quadrature": "reach",
    "Integrated.stretched": "space time",
    "LCM": "variables basics coregionalization space_unit time_unit notes attributes",
    "LCM.between": "first second",
    "LCM.covariance": "h u dy",
    "LCM.in_units": "space_unit time_unit",
    "LCM.require_dimension": "dimension",
    "LCM.select": "variables",
    "LCM.term_matrices": "j",
    "LCM.terms": "reach",
    "LCM.variogram": "h u dy",
    "Layout": "form columns other_columns facts station_columns between stations variables flags marks options remarks",
    "Layout.axes": "",
    "Layout.having": "",
    "Layout.one": "role",
    "Layout.time_columns": "",
    "Layout.with_column": "header",
    "Layout.with_columns": "columns",
    "Layout.with_roles": "roles",
    "Matern": "range smoothness * sill ratio angle attribute_ranges",
    "Matern.spreads": "rng n",
    "Nugget": "* sill",
    "Nugget.at": "dx dy",
    "Nugget.correlation": "dx dy",
    "Nugget.frequencies": "rng n",
    "Nugget.stretched": "factor",
    "Nugget.weighted_frequencies": "rng n",
    "ProductSum": "space time * K global_sill k",
    "ProductSum.components": "dx dy u",
    "ProductSum.joint": "dx dy u",
    "ProductSum.parts": "reach",
    "ProductSum.stretched": "space time",
    "Ranged": "range * sill ratio angle",
    "Raster": "source * field classes",
    "Raster.of": "name source",
    "Raster.open": "name frame",
    "Search": (
        "* radius time_radius ratio angle secondary_radius secondary_time_radius secondary_ratio min_primary "
        "max_primary max_secondary trim"
    ),
    "Search.keeps": "values",
    "Smoothed": "range smoothing * sill ratio angle attribute_ranges",
    "Smoothed.spreads": "rng n",
    "Spherical": "range * sill ratio angle",
    "area_mean": "maps boundary * zones",
    "assess": "fit targets statistics period thresholds zones weights draws level noise seed client",
    "backtest": "fit data horizon origins client * level layout",
    "build_model": (
        "data * model basics scales separate priors engine variables covariates period harmonics transform adapt "
        "bounds support layout family exposure errors"
    ),
    "compare": (
        "fits leave_out * baseline resample blocks level seed folds horizon length test refit client thresholds layout"
    ),
    "cross_validate": "fit leave_out * folds horizon length test refit level seed client layout thresholds",
    "daily_maximum": "maps * day_length",
    "deseasonalize": "data period * max_gap min_valid intervals",
    "design": "fit candidates * add remove boundary region weights variables measures resolution draws",
    "find_layout": f"source * {READING} layout where",
    "fit": (
        "data method * model basics scales separate variables covariates period harmonics transform seed progress "
        f"adapt bounds support priors engine procedure refine variogram cycles white_noise {SAMPLING} layout family "
        "exposure errors quick"
    ),
    "fit_diurnal": "data period * harmonics max_gap",
    "fixed": "default * above at_least at_most",
    "from_trace": "pymc_model idata * log_likelihood",
    "graphical_fit": "data readings * variogram",
    "grid": "data times * shape resolution bounds covariates",
    "krige": "data model * mean variables covariates period harmonics transform layout",
    "load": "path * covariates",
    "mask": "maps data * boundary distance",
    "model_checks": "fit * replicates level seed",
    "nearest_psd": "B",
    "parameter": "default * above at_least at_most prior",
    "predict_to_zarr": "fit grid path * client tile level thresholds draws seed noise",
    "pymc_mixing": "distribution nodes",
    "read_data": f"source * {READING} layout where",
    "read_like": f"source data * {READING} layout where",
    "read_model": "path",
    "sample": f"pymc_model * seed progress initvals {SAMPLING} quick",
    "sample_variogram": (
        "data * space_edges cutoff width time_lags time_tolerance direction angle_tolerance min_shared max_pairs "
        "interaction"
    ),
    "scores": "table",
    "simulate": "model stations times * mean seed",
    "write_geotiff": "maps path variable quantity",
    "write_layout": "layout path",
    "write_model": "model path",
    "write_netcdf": "maps path",
    "write_table": "result path",
    "plots.backtest": "table variable score * ax",
    "plots.calibration": "tables variable * ax",
    "plots.correlations": "fit * level ax",
    "plots.departures": "fit variable * boundary ax",
    "plots.effects": "fit covariates * variable level ax",
    "plots.gain": "ranked data * boundary ax names ticks",
    "plots.interaction": "fits * level ax",
    "plots.interactive": "maps data * boundary distance tiles caption breaks",
    "plots.map": (
        "maps variable quantity * time data boundary distance limits ax breaks limit_line measured names ticks"
    ),
    "plots.panels": "maps variable quantity * data boundary limits ax",
    "plots.phi": "fit basic * level ax",
    "plots.pit": "tables variable * ax",
    "plots.reliability": "tables variable * ax",
    "plots.series": "source station variable * level ax limit_line",
    "plots.side_by_side": "maps variable quantity * time data boundary limits ax",
    "plots.variogram": "source models * variables view level ax",
    "plots.variogram_surface": "source models * variables level ax",
    "plots.variograms": "source models * level ax",
    "plots.write_animation": "maps path variable quantity * data boundary limits caption",
    "plots.write_assessment": "fit results folder * held_out boundary command",
    "plots.write_maps": (
        "maps data folder * boundary distance caption breaks limit_line measured names ticks figure_format"
    ),
    "plots.zones": "result variable * time ax",
}
RANGED_METHODS = {
    "at": "dx dy",
    "correlation": "dx dy",
    "frequencies": "rng n",
    "radii": "rng n",
    "shape": "r",
    "stretched": "factor",
    "weighted_frequencies": "rng n",
}
BASIC_METHODS = {"components_at": "lags u", "in_space": "dx dy"}
KERNEL_METHODS = {"declarations": "", "roles": "axis", "title": ""}
RANGED = ("Bessel", "Cosine", "Exponential", "Gaussian", "HoleEffect", "Matern", "Ranged", "Smoothed", "Spherical")
BASICS = ("Basic", "Gneiting", "Integrated", "ProductSum")
KERNELS = (*RANGED, *BASICS, "GammaMixing", "GridMixing", "HalfNormalMixing", "Kernel", "Nugget")
for structure in RANGED:
    SIGNATURES |= {f"{structure}.{method}": signature for method, signature in RANGED_METHODS.items()}
for basic in BASICS:
    SIGNATURES |= {f"{basic}.{method}": signature for method, signature in BASIC_METHODS.items()}
for kernel in KERNELS:
    SIGNATURES |= {f"{kernel}.{method}": signature for method, signature in KERNEL_METHODS.items()}
MEMBERS = {
    "Basic": "K K_max global_sill kind periods planar separable space_sill time_sill",
    "Bessel": "angle isotropic kind planar range ratio sill",
    "Block": "nt nx ny offsets t x y",
    "Cosine": "angle isotropic kind period planar range ratio sill turns",
    "Data": (
        "attributes censored covariate_units covariates dimension extent frame lattice members notes outvoted places "
        "rasters record regular replicates scales series shared site source spacing span stations step t units values "
        "variable variables xy"
    ),
    "Exponential": "angle attribute_ranges isotropic kind planar range ratio sill",
    "Fit": (
        "all_groups classical creation data departures groups idata known_mean method mixture model options parts "
        "provenance pymc_model report residuals scale study suspects template ties"
    ),
    "GammaMixing": "beta distribution exponent kind n shape",
    "Gaussian": "angle attribute_ranges isotropic kind planar range ratio sill",
    "Gneiting": (
        "K K_max alpha delta global_sill interaction k kind periods planar separable space_range space_sill "
        "time_range time_sill"
    ),
    "GridMixing": "a distribution kind weights",
    "HalfNormalMixing": "beta distribution exponent kind n shape",
    "HoleEffect": "angle isotropic kind period planar range ratio sill turns",
    "Integrated": (
        "K K_max alpha b c delta example family form global_sill k kind omega oscillates periods phi planar separable "
        "space_sill time_sill tolerance"
    ),
    "LCM": "attributes basics coregionalization notes periods separable sill space_unit time_unit variables",
    "Layout": "between columns facts flags form marks options other_columns remarks station_columns stations variables",
    "Matern": "angle attribute_ranges isotropic kind planar range ratio sill smoothness",
    "Nugget": "isotropic kind planar sill",
    "ProductSum": "K K_max global_sill k kind periods planar separable space space_sill time time_sill",
    "Ranged": "angle isotropic kind planar range ratio sill",
    "Raster": "classes field source",
    "Search": (
        "angle max_primary max_secondary min_primary radius ratio secondary_radius secondary_ratio "
        "secondary_time_radius time_radius trim"
    ),
    "Smoothed": "angle attribute_ranges isotropic kind planar range ratio sill smoothing",
    "Spherical": "angle isotropic kind planar range ratio sill",
}
SHARED_MEMBERS = {
    KERNELS: "noun",
    (*RANGED, "Nugget"): "attribute_count decays flat oscillates periodic white",
    BASICS: "attribute_counts is_local is_nugget single_scale",
}
for classes, shared in SHARED_MEMBERS.items():
    MEMBERS |= {name: f"{MEMBERS.get(name, '')} {shared}" for name in classes}
# What the manual and the notebooks import or name, under bayes_stlcm.
PATHS = {
    "classical.checks.asymmetry": "data * time_lags",
    "classical.checks.nonseparability": "data * space_edges time_lags",
    "classical.diagonalization.contributions": "variogram basics",
    "classical.diagonalization.diagonalize": "variogram",
    "classical.diagonalization.distinct_scales": "components scales",
    "classical.diagonalization.fit_components": "variogram found cycles",
    "classical.diagonalization.repaired": "B sd",
    "classical.diurnal.fit_diurnal": "data period * harmonics max_gap",
    "classical.fitting.fit_classical": (
        "data * procedure basics model refine separate variogram periods harmonics scales cycles white_noise"
    ),
    "classical.fitting.fitting_variogram": "data cycles",
    "classical.graphical.graphical_fit": "data readings * variogram",
    "classical.integrated.fit_mixing": "a weights family",
    "classical.integrated.mixing_weights": "model variogram index a",
    "classical.least_squares.goulard_voltz": "variogram basics",
    "classical.least_squares.misfit": "model variogram * standardize",
    "classical.marginal.fit_K": "model variogram",
    "classical.marginal.fit_cross": "model variogram",
    "classical.marginal.fit_marginals": "variogram basics",
    "classical.marginal.starting_basics": "variogram scales cycles",
    "classical.nugget.with_station_effects": "model variogram",
    "classical.nugget.with_white_noise": "model variogram floor",
    "classical.refinement.refine_model": "model variogram * free separate",
    "classical.safeguard.blended": "joint own shares",
    "classical.safeguard.own_shares": "data joint own",
    "classical.selection.choose_shapes": "model variogram",
    "classical.variogram.sample_variogram": (
        "data * space_edges cutoff width time_lags time_tolerance direction angle_tolerance min_shared max_pairs "
        "interaction"
    ),
    "classical.variogram.variogram_table": "variogram",
    "cli.arguments.parser": "",
    "covariance.lcm.Sites": "xy t variable",
    "covariance.marginals.Exponential": "range * sill ratio angle attribute_ranges",
    "covariance.marginals.Nugget": "* sill",
    "covariance.marginals.Spherical": "range * sill ratio angle",
    "data.deseasonalize.deseasonalize": "data period * max_gap min_valid intervals",
    "gslib.cok2st.cok2st_model": "path",
    "gslib.cok2st.run_cok2st": "path",
    "gslib.removemult.run_removemult": "path",
    "kriging.local.local_cokriging": "model data targets * kind means search block colocated exclude power",
    "kriging.search.Search": (
        "* radius time_radius ratio angle secondary_radius secondary_time_radius secondary_ratio min_primary "
        "max_primary max_secondary trim"
    ),
    "kriging.variants.Block": "x y t nx ny nt",
    "kriging.variants.Power": "coregionalization exponent axis * ratio angle",
    "plots.page.InteractiveMap": "html height",
}
HOLDOUT_FLAGS = (
    "--leave-out=station|series|value|run|future --folds --horizon --length --test --refit --no-refit --seed"
)
RASTER_FLAGS = "--covariate --field --classes"
MAP_FLAGS = "--names --ticks=km|degrees --measured --breaks --limit-line"
COMMANDS = {
    "demo": "--out",
    "check": f"--out {READING_FLAGS} --write-layout --layout --where",
    "fit": (
        "--out --method=bayes|classical --model --basics=product-sum|integrated|integrated-free|gneiting --scales "
        "--separate --period --harmonics --transform --seed --model-out --quiet "
        "--engine=auto|dense|spectral|grouped|vecchia --sampler=auto|nuts|laplace --draws --tune --chains "
        "--target-accept --adapt --no-adapt --bounds --support --procedure=auto|marginal|diagonalization --refine "
        f"--no-refine {READING_FLAGS} --family --exposure --errors --quick --layout --where {RASTER_FLAGS}"
    ),
    "predict": (
        "--out --level --at --stations --station --x --y --lon --lat --crs --time --sheet --encoding --separator "
        f"--decimal --date-order --date-format --timezone --missing --layout {RASTER_FLAGS}"
    ),
    "fill": f"--out --level --layout=long|wide|stations --draws --seed {RASTER_FLAGS}",
    "map": (
        "--out --level --time --steps --threshold --resolution --bounds --boundary --distance --covariate --tiles "
        f"{MAP_FLAGS} --figure-format=png|pdf|svg|jpg --field --classes"
    ),
    "design": (
        "--out --add --remove --candidates --boundary --resolution --region --weights --variables --measures --draws "
        f"--names --ticks=km|degrees {RASTER_FLAGS}"
    ),
    "cv": f"--out --level {HOLDOUT_FLAGS} --layout --threshold {RASTER_FLAGS}",
    "compare": f"--out --level {HOLDOUT_FLAGS} --time --covariate --layout --threshold {MAP_FLAGS} --field --classes",
    "variogram": (
        f"--out --model --cutoff --width --time-lags --time-tolerance --direction --angle-tolerance {READING_FLAGS} "
        "--layout --where"
    ),
    "cok2st": "--model-out",
    "removemult": "",
    "assess": (
        "--out --level --statistic --threshold --period=year|month|day|all --start --end --zones --weights --at "
        f"--resolution --bounds --boundary --draws --noise --no-noise --folds --seed {MAP_FLAGS} "
        f"--figure-format=png|pdf|svg|jpg {RASTER_FLAGS}"
    ),
    "backtest": f"--out --level --horizon --origins --origin --layout --where {RASTER_FLAGS} {READING_FLAGS}",
}
POSITIONALS = {name: ["source"] for name in COMMANDS} | {"demo": [], "backtest": ["source", "data"]}


def assert_accepts(function, released):
    positional, _, named = (part.split() for part in released.partition("*"))
    now = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    by_position = [p.name for p in now if p.kind is p.POSITIONAL_OR_KEYWORD]
    assert by_position[: len(positional)] == positional
    added = [p for p in now if p.name not in positional + named and p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
    assert all(p.default is not p.empty for p in added), "a new parameter needs a default"
    accepted = {p.name for p in now}
    for p in now:
        if p.kind is p.VAR_KEYWORD:  # a TypedDict names its options; a bare ** takes any
            listed = [hint for hint in get_args(p.annotation) if hasattr(hint, "__optional_keys__")]
            accepted |= set(listed[0].__annotations__ if listed else named)
    assert set(named) <= accepted


def test_every_name_is_exported():
    names = {name.split(".")[0] for name in [*SIGNATURES, *MEMBERS]} | {"InputError", "FitWarning", "math"}
    assert names <= set(st.__all__) and names <= set(dir(st))
    assert {name.removeprefix("plots.") for name in SIGNATURES if name.startswith("plots.")} <= set(st.plots.__all__)
    assert issubclass(st.InputError, ValueError) and issubclass(st.FitWarning, UserWarning)


@pytest.mark.parametrize("name", SIGNATURES)
def test_signature(name):
    assert_accepts(reduce(getattr, name.split("."), st), SIGNATURES[name])


@pytest.mark.parametrize("name", MEMBERS)
def test_members(name):
    cls = getattr(st, name)
    fields = [f.name for f in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    assert set(MEMBERS[name].split()) <= {*dir(cls), *fields}


@pytest.mark.parametrize("path", PATHS)
def test_import_path(path):
    module, _, name = path.rpartition(".")
    assert_accepts(getattr(import_module(f"bayes_stlcm.{module}"), name), PATHS[path])


def test_the_interactive_map_can_be_saved():
    assert_accepts(import_module("bayes_stlcm.plots.page").InteractiveMap.save, "path")


def test_math_has_the_functions_that_the_manual_names():
    assert all(callable(getattr(st.math, name)) for name in ("exp", "log1p", "where", "gammaln", "power"))


@pytest.mark.parametrize("name", COMMANDS)
def test_command(name):
    top = parser()
    assert "--version" in top.format_usage()
    actions = next(a for a in top._actions if isinstance(a, argparse._SubParsersAction)).choices[name]._actions
    assert [action.dest for action in actions if not action.option_strings] == POSITIONALS[name]
    flags = {flag: action for action in actions for flag in action.option_strings}
    released = dict(entry.partition("=")[::2] for entry in COMMANDS[name].split())
    assert released.keys() <= flags.keys()
    assert {flag for flag, action in flags.items() if action.required} <= released.keys()
    for flag, choices in released.items():
        if choices and flags[flag].choices is not None:
            assert set(choices.split("|")) <= set(flags[flag].choices)
