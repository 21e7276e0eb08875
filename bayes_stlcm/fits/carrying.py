"""What a fit has learned of its record, carried over to the same record with a few more results."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_stlcm.covariance.fields import reach_of
from bayes_stlcm.covariance.lcm import LCM
from bayes_stlcm.data.observations import Data
from bayes_stlcm.fits.state import State
from bayes_stlcm.observation.pseudo_values import Fault, PseudoValues
from bayes_stlcm.observation.scale import Scale
from bayes_stlcm.observation.study import Study
from bayes_stlcm.solvers.lattice.departures import Departures, StationRecord


def with_pseudo_values_of(study: Study, earlier: Study) -> Study:
    """``study`` with the pseudo-values of ``earlier`` for the results that are the same, and are screened alike."""
    if earlier.learned is None:
        return study
    new, old = study.results, earlier.results
    site = new.sites_at(old.xy)[old.site]
    cells = pd.MultiIndex.from_arrays([old.variable, site, old.t])
    row = cells.get_indexer(pd.MultiIndex.from_arrays([new.variable, new.site, new.t]))
    first, learned = study.pseudo, earlier.learned
    same = (row >= 0) & (old.values[row] == new.values) & (earlier.side[row] == study.side)
    # Screening finds no spike that only the model shows.
    same &= (learned.fault[row] == first.fault) | ((learned.fault[row] == Fault.SPIKE) & (first.fault == Fault.NONE))
    carried = PseudoValues(
        np.where(same, learned.offset[row], first.offset),
        np.where(same, learned.variance[row], first.variance),
        np.where(same, learned.fault[row], first.fault),
    )
    return replace(study, learned=carried)


def same_series(results: Data, earlier: Data) -> bool:
    """Whether two records hold the same regular series, from the same first time."""
    new, old = results.lattice, earlier.lattice
    if new is None or old is None or new.t[0] != old.t[0]:
        return False
    return np.array_equal(results.xy[new.site], earlier.xy[old.site]) and np.array_equal(new.variable, old.variable)


def lengthened_ties(fit: State, study: Study, model: LCM, scale: Scale | None) -> Departures | None:
    """The fit's ties for the ``same_series`` in ``study``; None if the longer record has other bands of frequencies.

    From the old record's end, each series' own spells follow those of its variable, which ``scale`` holds.
    """
    assert fit.ties is not None
    results, lattice = study.results, study.results.regular
    record = StationRecord(model.terms(reach_of(results.xy, results.t)), results, study.observed)
    if record.group.max() + 1 != len(fit.ties.ties):
        return None
    last = fit.study.results.regular.t.size - 1
    t = lattice.t[0] + results.step * np.arange(last, len(record.x))
    common = np.ones((t.size, len(results.variables)))
    if scale is not None:
        common = np.column_stack([scale.at(a, t).factor for a in range(common.shape[1])])
    further = fit.ties.scale[last] * (common / common[0])[:, lattice.variable]
    return replace(fit.ties, scale=np.vstack([fit.ties.scale[:last], further]).astype(np.float32))
