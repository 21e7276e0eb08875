"""Maps, variograms, parameters and calibration, drawn on Matplotlib axes; and a map for the browser."""

from bayes_stlcm.plots.assessment.folder import write_assessment
from bayes_stlcm.plots.browsing import interactive
from bayes_stlcm.plots.changes.effect import effect
from bayes_stlcm.plots.changes.shifts import shifts
from bayes_stlcm.plots.changes.trends import trends
from bayes_stlcm.plots.effects import effects
from bayes_stlcm.plots.folder import write_animation, write_maps
from bayes_stlcm.plots.maps import map, panels, side_by_side
from bayes_stlcm.plots.network import departures, gain
from bayes_stlcm.plots.parameters import correlations, interaction, phi
from bayes_stlcm.plots.predictions import calibration, pit, series
from bayes_stlcm.plots.profiles import profile
from bayes_stlcm.plots.sections import section
from bayes_stlcm.plots.skill import backtest, reliability
from bayes_stlcm.plots.variography import variogram, variogram_surface, variograms
from bayes_stlcm.plots.zones import zones

__all__ = [
    "backtest",
    "calibration",
    "correlations",
    "departures",
    "effect",
    "effects",
    "gain",
    "interaction",
    "interactive",
    "map",
    "panels",
    "phi",
    "pit",
    "profile",
    "reliability",
    "section",
    "series",
    "shifts",
    "side_by_side",
    "trends",
    "variogram",
    "variogram_surface",
    "variograms",
    "write_animation",
    "write_assessment",
    "write_maps",
    "zones",
]
