"""How to repeat an assessment."""

from collections.abc import Iterator, Mapping

import xarray as xr

from bayes_stlcm import __version__
from bayes_stlcm.fits.fit import Fit
from bayes_stlcm.plots.markup import definitions, tag
from bayes_stlcm.prediction.depths import depth_unit, depths_in


def repeating_section(fit: Fit, results: Mapping[str, xr.Dataset], command: str | None) -> Iterator[str]:
    """The inputs, the releases and the options, and the ``command`` if there was one."""
    provenance, attrs = fit.provenance, next(iter(results.values())).attrs
    options = {name: attrs[name] for name in ("period", "gaps", "draws", "level", "seed") if name in attrs}
    facts = {
        "Data files": provenance["source"] or "none: a table in memory",
        "SHA-256 of the data as read": provenance["data_sha256"],
        "Times": f"{attrs['first_time']} to {attrs['last_time']}",
        "Days are counted in": attrs.get("days"),
        "Fitted by": f"bayes-stlcm {provenance['version']}, at {provenance['created'] or 'a time not recorded'}",
        "Options of the fit": _options({"method": fit.method, **fit.options}),
        "Assessed by": f"bayes-stlcm {__version__}",
        "Method": attrs["method"],
        "Predictions": attrs["prediction"],
        "Options of the assessment": _options(options | {"noise": bool(attrs["noise"])}),
    }
    if "maps" in results:
        x, y = (results["maps"][axis].values for axis in "xy")
        extent = f"x from {x[0]:.10g} to {x[-1]:.10g}, y from {y[0]:.10g} to {y[-1]:.10g}"
        facts["Grid"] = f"{x.size} × {y.size} nodes, {extent}; {attrs.get('crs', 'no reference system')}"
        if depths := depths_in(results["maps"]):
            listed = ", ".join(f"{depth:g}" for depth in depths)
            facts["Depths of the grid"] = f"{listed} {depth_unit(results['maps']) or ''}".strip()
    yield "<h2>How to repeat it</h2>"
    yield definitions({name: text for name, text in facts.items() if text})
    if command:
        yield "<p>With the same files, this gives the same numbers:</p>" + tag("pre", command)
    else:
        yield "<p>With the same saved fit and targets, st.assess gives the same numbers for these options.</p>"


def _options(options: Mapping[str, object]) -> str:
    return ", ".join(
        f"{name}={value!r}" if _is_plain(value) else f"{name} as in the saved fit"
        for name, value in options.items()
        if value is not None
    )


def _is_plain(value: object) -> bool:
    """Whether it is words and numbers. Other values, such as rasters, may hold paths."""
    if isinstance(value, Mapping):
        return all(map(_is_plain, value.values()))
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    return isinstance(value, int | float | None) or (isinstance(value, str) and not set(value) & set("/\\"))
