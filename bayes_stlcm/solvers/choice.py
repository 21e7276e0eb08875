"""The one place that chooses the likelihood's engine, its referee and the kind of conditioning, from the data alone."""

from collections.abc import Callable
from functools import partial

from bayes_stlcm.covariance.lcm import LCM
from bayes_stlcm.data.observations import Data
from bayes_stlcm.data.trend import Trend
from bayes_stlcm.errors import InputError
from bayes_stlcm.observation.study import Study
from bayes_stlcm.observation.support import Support
from bayes_stlcm.solvers.averaged import AveragedEngine
from bayes_stlcm.solvers.conditioned import Cokriging
from bayes_stlcm.solvers.dense.conditioned import DenseCokriging
from bayes_stlcm.solvers.lattice.conditioned import LatticeCokriging
from bayes_stlcm.solvers.likelihood import Engine
from bayes_stlcm.solvers.local.conditioned import NeighbourhoodCokriging
from bayes_stlcm.solvers.local.patches import is_regular, on_lattice
from bayes_stlcm.solvers.referees.averaged import AveragedReferee
from bayes_stlcm.solvers.referees.lattice import LatticeReferee
from bayes_stlcm.solvers.referees.referee import EngineReferee, Referee
from bayes_stlcm.solvers.solver import LongSeriesSolver, MeansSolver, SeriesSolver, Solver

ALWAYS_DENSE, DENSE_IF_SCATTERED = 300, 700  # values
DENSE_REFEREE = 1500  # values
REFEREE_PAIRS = 5_000_000  # of scattered values and their neighbours: all the pairs of some 2,500
FEWEST_NEIGHBOURS = 256
FEW_VALUES = 1200  # up to here the parameters matter enough for each draw to be cokriged under its own
LATTICE_STATIONS = 4000  # beyond, the exact covariance between all stations would be too large
SPECTRAL_SERIES = 160  # beyond, groups of series are much quicker than all at once
SURVEY_SERIES, SURVEY_STEPS = (
    8000,
    10,
)  # with more series at fewer steps, tables of lags are quicker than each pair's own


def choose_engine(layout: Data, model: LCM) -> str:
    """The name of the engine that suits the data's size and layout."""
    return _engine_for_terms(layout) if model.separable else "dense"


def _engine_for_terms(layout: Data) -> str:
    if len(layout) <= ALWAYS_DENSE:
        return "dense"
    if is_regular(layout):
        m, size = layout.regular.shape
        if m <= SPECTRAL_SERIES:
            return "spectral"
        if m <= SURVEY_SERIES or size >= SURVEY_STEPS:
            return "grouped"
    return "dense" if len(layout) <= DENSE_IF_SCATTERED else "vecchia"


def against_attributes(layout: Data, support: Support, engine: str) -> str | None:
    """What keeps the likelihood from taking attributes as coordinates, if anything does."""
    if support:
        return "the likelihood of means over time"
    name = _engine_for_terms(layout) if engine == "auto" else engine
    return "the Vecchia likelihood" if name == "vecchia" else None


def _engine(name: str, model: LCM, free_periods: bool, layout: Data, trend: Trend) -> Engine:
    # The engines need Numba, which is slow to load.
    from bayes_stlcm.solvers.dense.likelihood import DenseEngine
    from bayes_stlcm.solvers.lattice.grouped import GroupedEngine
    from bayes_stlcm.solvers.lattice.spectral import SpectralEngine
    from bayes_stlcm.solvers.vecchia.likelihood import VecchiaEngine

    name = choose_engine(layout, model) if name == "auto" else name
    if name == "dense":
        return DenseEngine(layout, trend, paired=not model.separable)
    if name not in ("spectral", "grouped", "vecchia"):
        raise InputError(f"Unknown engine {name!r}. Use auto, dense, spectral, grouped or vecchia.")
    if not model.separable:
        raise InputError(f'The {name} engine needs separable terms, which Gneiting basics lack. Use engine "dense".')
    if name == "spectral":
        return SpectralEngine(layout, trend, model, all_lags=free_periods)
    if name == "grouped":
        return GroupedEngine(layout, trend, model, all_lags=free_periods)
    return VecchiaEngine(layout, trend, model)


def against_referee(layout: Data) -> str | None:
    """What keeps the likelihood of ``layout`` from being checked, if anything does."""
    if len(layout.xy) > LATTICE_STATIONS and _engine_for_terms(layout) == "grouped":
        return f"the exact covariance of more than {LATTICE_STATIONS:,} stations is too large"
    return None


def _referee(model: LCM, layout: Data, trend: Trend) -> Referee:
    from bayes_stlcm.solvers.vecchia.likelihood import VecchiaEngine  # Numba is slow to load

    solvable_lattice = is_regular(layout) and len(layout.xy) <= LATTICE_STATIONS
    if not solvable_lattice and not layout.attributes:  # which the Vecchia likelihood cannot take
        neighbours = max(min(REFEREE_PAIRS // len(layout), len(layout)), FEWEST_NEIGHBOURS)
        return EngineReferee(VecchiaEngine(layout, trend, model, neighbours))
    if len(layout) <= DENSE_REFEREE:
        return EngineReferee(_engine("dense", model, True, layout, trend))
    name = "spectral" if layout.regular.shape[0] <= SPECTRAL_SERIES else "grouped"
    return LatticeReferee(layout, trend, partial(_engine, name, model, True))


def choose_referee(study: Study, model: LCM) -> Referee:
    """The referee for the layout of ``study``, and for separable models near ``model``."""
    if study.support:
        return AveragedReferee(study.results, study.trend, study.support, partial(_referee, model))
    return _referee(model, study.results, study.trend)


def choose_solver(study: Study, model: LCM, engine: str = "auto", free_periods: bool = False) -> Solver:
    """The solver for the layout of ``study``, and for models with the structure of ``model``.

    ``engine`` names its likelihood, and ``free_periods`` says that the periods of the model's cycles will change.
    """
    layout, support = study.results, study.support
    if support and not model.separable:
        raise InputError("Means over time need separable terms, which Gneiting basics lack. Use other basics.")
    likelihood: Callable[[], Engine] = partial(_engine, engine, model, free_periods, layout, study.trend)
    if support:
        likelihood = partial(AveragedEngine, layout, study.trend, support, partial(_engine, engine, model, True))
    few = len(layout) <= FEW_VALUES
    regular = on_lattice(layout, support, model)
    kind: type[Cokriging] = NeighbourhoodCokriging
    if few:
        kind = DenseCokriging
    elif regular and len(layout.xy) <= LATTICE_STATIONS:
        kind = LatticeCokriging
    if support:
        instants = ~support.averaged(layout.variable)
        if FEW_VALUES < instants.sum() < len(layout) and is_regular(layout.subset(instants)):
            return MeansSolver(layout, support, likelihood, kind)
    if not regular:
        return Solver(layout, support, likelihood, kind)
    return (SeriesSolver if few else LongSeriesSolver)(layout, support, likelihood, kind)
