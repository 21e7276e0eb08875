"""The commands' flags."""

import argparse
import re
from collections.abc import Callable
from typing import TypeVar

from bayes_stlcm import __version__
from bayes_stlcm.cli.rasters import add_raster_flags
from bayes_stlcm.readers.options import OPTIONS, flag

Value = TypeVar("Value")
FIGURE_FORMATS = ("png", "pdf", "svg", "jpg")


def _numbers(kind: Callable[[str], Value], count: int | None = None) -> Callable[[str], list[Value]]:
    def numbers(text: str) -> list[Value]:
        values = [kind(item) for item in text.split(",")]
        if count not in (None, len(values)):
            raise argparse.ArgumentTypeError(f"give {count} numbers joined by commas")
        return values

    return numbers


def _named(kind: Callable[[str], Value]) -> Callable[[str], tuple[str, Value]]:
    def pair(text: str) -> tuple[str, Value]:
        name, _, value = text.rpartition("=")
        if not name:
            raise argparse.ArgumentTypeError(f"{text!r} must be a name, then =, then its value")
        return name.strip(), kind(value)

    return pair


def _bounds(text: str) -> list[tuple[str, tuple[float | None, ...]]]:
    pairs = [_named(str)(item) for item in text.split(",")]
    if any(ends.count(":") != 1 for _, ends in pairs):
        raise argparse.ArgumentTypeError(
            f"{text!r} must be a name, then =, then two bounds joined by :, as in rh=0:100"
        )
    return [(name, tuple(float(end) if end.strip() else None for end in ends.split(":"))) for name, ends in pairs]


def _line(text: str) -> list[tuple[float, float]]:
    numbers = _numbers(float)(text)
    if len(numbers) < 4 or len(numbers) % 2:
        raise argparse.ArgumentTypeError("give the x and the y of two or more points, all joined by commas")
    return list(zip(numbers[::2], numbers[1::2], strict=True))


def _statistic(text: str) -> tuple[str, str]:
    found = re.fullmatch(r"\s*([^\s=<>()][^=<>()]*?)\s*=(.*)", text, re.DOTALL)
    if not found:
        raise argparse.ArgumentTypeError(f'{text!r} must be a name, then =, then its text, as in "annual=mean(pm10)"')
    return found[1], found[2]


def _seed(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError("give a whole number, 0 or more")
    return int(text)


def _reading(command: argparse.ArgumentParser, targets: bool = False) -> None:
    group = command.add_argument_group("reading the table (all optional)")
    for name, option in OPTIONS.items():
        if option.for_targets or not targets:
            group.add_argument(flag(name), metavar=option.metavar, help=option.help.replace("%", "%%"))


def _validation(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add(
        "--leave-out",
        choices=["station", "series", "value", "run", "future"],
        default="station",
        help="default: station",
    )
    add("--folds", type=int, metavar="K", help="leave out K groups in turn, and refit for each")
    add("--horizon", type=int, metavar="STEPS", help="the length of the future that is left out")
    add("--length", type=int, metavar="STEPS", help="of the runs that are left out; by default as the real gaps")
    add("--test", metavar="FILE", help="score a separate test set instead")
    add("--layout", metavar="FILE", help="the layout file of the test set")
    add("--refit", action=argparse.BooleanOptionalAction, help="by default only for folds, runs and the future")
    add("--threshold", type=_named(float), action="append", metavar="VARIABLE=VALUE", help="score its exceedance")
    add("--seed", type=_seed, default=0, metavar="N")


def _fit(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--method", choices=["bayes", "classical"], default="bayes")
    add("--model", metavar="FILE", help="a model file or a saved fit: the Bayesian structure, or the classical model")
    add("--basics", choices=["product-sum", "integrated", "integrated-free", "gneiting"], default="product-sum")
    add("--scales", type=int, metavar="N", help="basics besides the nugget; by default the data choose")
    add("--separate", action="store_true", help="a B for each term of a basic")
    add("--period", type=_numbers(float), action="extend", metavar="N", help="cycles, in time steps; 0 for none")
    add("--harmonics", type=int, metavar="N", help="per period (default 4)")
    add(
        "--transform",
        action="append",
        metavar="auto|none|log|sqrt",
        help="or per variable, and shifted: NO2=log+1,CO=sqrt",
    )
    add("--seed", type=_seed, default=0, metavar="N")
    add("--model-out", metavar="FILE", help="also write the fitted model as a model file")
    add("--quiet", action="store_true", help="no progress bars")
    add = command.add_argument_group("Bayesian fit").add_argument
    add("--adapt", action=argparse.BooleanOptionalAction, help="to skew, limits, faults and more; on unless --model")
    add("--bounds", type=_bounds, action="append", metavar="VARIABLE=LOW:HIGH", help="either end may be left empty")
    add(
        "--support",
        type=_named(str),
        action="append",
        metavar="VARIABLE=1D",
        help="a variable that is a mean over time",
    )
    add("--family", action="append", metavar="VARIABLE=count", help="or continuous, binary or direction")
    add("--exposure", action="append", metavar="COLUMN", help="of the counts; or for each, as in cases=people")
    add("--errors", action="append", metavar="VARIABLE=COLUMN", help="a column of known standard errors")
    add("--engine", choices=["auto", "dense", "spectral", "grouped", "vecchia"])
    add("--quick", action="store_true", default=None, help="maps as good as the default's, and rough parameters")
    add("--sampler", choices=["auto", "nuts", "laplace"])
    for name, text in (("draws", "per chain"), ("tune", "per chain"), ("chains", "default 2")):
        add(f"--{name}", type=int, metavar="N", help=text)
    add("--target-accept", type=float, metavar="P", help="default 0.85")
    add = command.add_argument_group("classical fit").add_argument
    add("--procedure", choices=["auto", "marginal", "diagonalization"])
    add("--refine", action=argparse.BooleanOptionalAction, help="weighted least squares; by default unless --model")
    _reading(command)


def _figures(command: argparse.ArgumentParser, fields: bool = True, files: bool = True) -> None:
    """The flags for pictures of the stations; with ``fields``, for maps of predictions, which may be ``files``."""
    add = command.add_argument_group("pictures").add_argument
    add("--names", action="store_true", help="name the stations")
    add("--ticks", choices=["km", "degrees"], help="on the axes; by default as the data were given")
    if fields:
        add("--measured", action="store_true", help="fill the stations with their values, on the map's scale")
        add("--breaks", type=_named(_numbers(float)), action="append", metavar="VARIABLE=A,B,C", help="class its mean")
        add("--limit-line", type=_named(float), action="append", metavar="VARIABLE=VALUE", help="on its mean")
    if fields and files:
        add("--figure-format", choices=FIGURE_FORMATS, default="png")


def _basics(command: argparse.ArgumentParser) -> None:
    text = "only the part of the field that belongs to these basics, on the working scale (factorial cokriging)"
    command.add_argument("--basics", type=_numbers(int), action="extend", metavar="N,N", help=text)


def _depths(command: argparse.ArgumentParser) -> None:
    help_text = "of the maps, if the data have depth; by default their own, if those are few"
    command.add_argument("--depths", type=_numbers(float), action="extend", metavar="D,D", help=help_text)


def _grid(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--resolution", type=float, metavar="SIZE", help="of a cell, in the units of x and y, or km")
    add("--bounds", type=_numbers(float, 4), metavar="W,S,E,N")
    _depths(command)
    add("--boundary", metavar="GEOJSON", help="blank the nodes outside it")


def _assess(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    either = command.add_mutually_exclusive_group(required=True)
    either.add_argument("--standard", metavar="NAME|FILE", help="eu-2008, eu-2024, who-2021, or a file like theirs")
    either.add_argument(
        "--statistic",
        type=_statistic,
        action="append",
        metavar="NAME=TEXT",
        help='such as "days=count(pm10 > 50)"; give it once for each',
    )
    add("--threshold", type=_named(float), action="append", metavar="NAME=VALUE", help="a statistic's limit")
    add("--period", choices=["year", "month", "day", "all"], help="default: year, or all if the times are no dates")
    add("--start", metavar="T", help="by default the record's first time")
    add("--end", metavar="T", help="by default its last; a year, a month or a day counts to its end")
    add("--zones", metavar="GEOJSON", help="polygons, such as districts")
    add("--weights", metavar="RASTER|PROPERTY", help="amounts such as people: in each pixel, or in each zone")
    add("--gaps", choices=["draw", "skip"], default="draw", help="skip: the stations' official figures alone")
    add("--at", metavar="TARGETS", help="a table of places and times, in place of the grid and the stations")
    _grid(command)
    add("--draws", type=int, default=200, metavar="N", help="default 200")
    add("--noise", action=argparse.BooleanOptionalAction, default=True, help="--no-noise assesses the field itself")
    add("--folds", type=int, metavar="K", help="for the report's test, refit without each of K groups of stations")
    add("--seed", type=_seed, default=0, metavar="N")
    add("--quiet", action="store_true", help="no progress bars")
    _figures(command)
    _reading(command)


def _backtest(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("data", metavar="DATA", nargs="*", help="a longer record than the fit's; by default its own")
    add("--horizon", type=int, default=24, metavar="STEPS", help="default 24")
    either = command.add_mutually_exclusive_group()
    either.add_argument("--origins", type=int, default=30, metavar="N", help="spread over the record (default 30)")
    either.add_argument("--origin", action="extend", nargs="+", metavar="T", help="the origins' times")
    _reading(command)


def _map(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--time", action="extend", nargs="+", metavar="T", help="one or more times; a survey needs none")
    add("--steps", type=int, default=1, metavar="N", help="map N time steps from each T on")
    add("--threshold", type=_named(float), action="append", metavar="VARIABLE=VALUE", help="map its exceedance")
    _basics(command)
    _grid(command)
    add("--section", type=_line, metavar="X1,Y1,X2,Y2,…", help="also draw a vertical section along this line")
    add("--distance", type=float, metavar="D", help="blank the nodes farther than D from a station")
    add("--tiles", nargs="?", const=True, default=False, metavar="URL", help="behind map.html; default OpenStreetMap")
    _figures(command)


def _design(command: argparse.ArgumentParser) -> None:
    either = command.add_mutually_exclusive_group(required=True)
    either.add_argument("--add", type=int, metavar="N", help="choose N sites for new stations")
    either.add_argument("--remove", type=int, metavar="N", help="choose the N stations that are missed least")
    add = command.add_argument
    add("--candidates", metavar="FILE", help="a table of sites; by default a grid, or all stations")
    add("--boundary", metavar="GEOJSON", help="limits the region and the grid of candidates")
    add("--resolution", type=float, metavar="SIZE", help="of the grid's cells, in the units of x and y, or km")
    add("--region", metavar="FILE", help="a table of the places to be predicted; by default the grid")
    add("--weights", metavar="RASTER|COLUMN", help="such as population: a raster, or a column of --region")
    add("--variables", metavar="A,B", help="those whose prediction counts (default: all)")
    add("--measures", metavar="A,B", help="what a new station measures (default: all)")
    add("--draws", type=int, default=12, metavar="N", help="of the posterior (default 12)")
    _figures(command, fields=False)


def _effect(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--start", required=True, metavar="T", help="the period's first time")
    add("--end", metavar="T", help="by default the record's last; a year, a month or a day counts to its end")
    text = "where something was done, with the others as controls; by default all, with no controls"
    add("--stations", type=_numbers(str.strip), action="extend", metavar="A,B", help=text)


def parser() -> argparse.ArgumentParser:
    """The parser of the whole command line."""
    top = argparse.ArgumentParser(prog="stlcm", description="Space-time cokriging for monitoring networks.")
    top.add_argument("--version", action="version", version=__version__)
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(
        name: str, text: str, source: str | None, out: str | None, level: bool = False
    ) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        if source:
            sub.add_argument("source", metavar=source, nargs="+" if name == "compare" or source == "DATA" else None)
        if out:
            sub.add_argument("--out", required=True, metavar=out)
        if level:
            sub.add_argument("--level", type=float, default=0.9, help="of the intervals (default 0.9)")
        return sub

    demo = command("demo", "simulate a network with the flaws of a real one, then fit and map it", None, None)
    demo.add_argument("--out", default="stlcm-demo", metavar="DIR")
    check = command("check", "say what was understood of the data and what looks wrong, with no fit", "DATA", None)
    check.add_argument("--out", default="stlcm-check.png", metavar="PLOT", help="default: stlcm-check.png")
    check.add_argument("--write-layout", metavar="FILE", help="save how the table is read, or the best guess, as TOML")
    _reading(check)
    _fit(command("fit", "fit a model to a table of observations", "DATA", "FIT"))
    update = command("update", "add rows to a fit's data or correct them, with the same parameters", "FIT", "FIT")
    update.add_argument("new", metavar="NEW", nargs="+", help="the new rows, written as the fit's own table was")
    _reading(update)
    predict = command("predict", "predict at the places and times of a table", "FIT", "OUT.csv", level=True)
    predict.add_argument("--at", required=True, metavar="TARGETS")
    _basics(predict)
    _reading(predict, targets=True)
    add = command("fill", "write the record with its gaps filled", "FIT", "OUT.csv", level=True).add_argument
    add("--layout", choices=["long", "wide", "stations"], help="a row per value, or a column per variable or station")
    add("--draws", type=int, metavar="N", help="joint draws of the whole record, as further columns")
    add("--seed", type=_seed, default=0, metavar="N")
    maps = command("map", "write maps as PNG, GeoTIFF, NetCDF and a page to explore", "FIT", "DIR", level=True)
    _map(maps)
    _assess(command("assess", "statistics of a year: maps, zones and a report", "FIT|DATA", "DIR", level=True))
    _backtest(command("backtest", "score forecasts from many origins", "FIT", "DIR", level=True))
    _design(command("design", "rank sites for new stations, or stations to remove", "FIT", "DIR"))
    _effect(command("effect", "what was measured in a period, less what would have been", "FIT", "DIR", level=True))
    trends = command("trends", "each station's and the network's change a year", "FIT", "DIR", level=True)
    trends.add_argument("--boundary", metavar="GEOJSON", help="an outline to draw on the map")
    _figures(trends, fields=False)
    command("shifts", "stations that step or drift against their neighbours", "FIT", "DIR", level=True)
    for name in ("effect", "trends", "shifts"):
        commands.choices[name].add_argument("--figure-format", choices=FIGURE_FORMATS, default="png")
        add_raster_flags(commands.choices[name])
    _validation(command("cv", "cross-validate a fit", "FIT", "OUT.csv", level=True))
    compare = command("compare", "compare fits of the same data on one HTML page", "FIT", "REPORT.html", level=True)
    _validation(compare)
    compare.add_argument("--time", metavar="T", help="of the maps; by default the last in the data")
    _depths(compare)
    _figures(compare, files=False)
    add = command("verify", "measure how far a fit's posterior is from the exact one", "FIT", None).add_argument
    add("--out", metavar="OUT.csv", help="also write the table")
    add("--seed", type=_seed, default=0, metavar="N")
    for name in ("fit", "update", "predict", "fill", "map", "assess", "backtest", "design", "cv", "compare"):
        add_raster_flags(commands.choices[name])

    variogram = command(
        "variogram", "sample variograms, as a table (.csv, .nc) or a plot (.png, .pdf, .svg)", "DATA", "FILE"
    )
    add = variogram.add_argument
    add("--model", metavar="FILE", help="a model file, readings or a saved fit, to draw over the plot")
    add("--cutoff", type=float, metavar="D", help="the longest distance")
    add("--width", type=float, metavar="D", help="of a distance class")
    add("--time-lags", type=_numbers(float), metavar="U,U", help="in the data's time unit")
    add("--time-tolerance", type=float, metavar="U")
    add("--direction", type=float, metavar="DEGREES", help="clockwise from north")
    add("--angle-tolerance", type=float, metavar="DEGREES")
    _reading(variogram)
    cok2st = command("cok2st", "run a COK2ST parameter file", "FILE.par", None)
    cok2st.add_argument("--model-out", metavar="FILE", help="only convert its model to a model file")
    command("removemult", "run a REMOVEMULT parameter file", "FILE.par", None)
    return top
