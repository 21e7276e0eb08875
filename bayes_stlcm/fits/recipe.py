"""The options of a fit, and the steps that turn data into one."""

import inspect
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from bayes_stlcm.adaptation.attributes import fixed_covariates, with_attributes, with_attributes_of
from bayes_stlcm.adaptation.kinds import ByVariable, Kinds
from bayes_stlcm.adaptation.parts import RETIRED, parts_of
from bayes_stlcm.adaptation.shrinkage import with_bends
from bayes_stlcm.adaptation.start import Bounds, adapted, checked_bounds
from bayes_stlcm.bayes.compat import arviz
from bayes_stlcm.bayes.effort import Effort
from bayes_stlcm.classical.fitting import fit_classical
from bayes_stlcm.classical.graphical import graphical_fit, is_complete
from bayes_stlcm.covariance.lcm import LCM
from bayes_stlcm.covariance.model_file import read_document, read_model
from bayes_stlcm.data.depth import refuse_depth, varies_for_all
from bayes_stlcm.data.names import matching
from bayes_stlcm.data.observations import Data
from bayes_stlcm.data.trend import HARMONICS
from bayes_stlcm.errors import InputError, warn_of_input
from bayes_stlcm.files import PathLike
from bayes_stlcm.fits import draws
from bayes_stlcm.fits.explaining import explaining_columns
from bayes_stlcm.fits.given_scale import mixed_scales
from bayes_stlcm.fits.sampled import SAMPLING, as_earlier, fit_of, settings_of, working
from bayes_stlcm.fits.skill import with_skill
from bayes_stlcm.fits.state import State
from bayes_stlcm.observation.families import Continuous
from bayes_stlcm.observation.study import Study
from bayes_stlcm.observation.support import Support
from bayes_stlcm.observation.warps import transforms_for
from bayes_stlcm.parallel import serial_blas
from bayes_stlcm.prediction.simulation import model_for
from bayes_stlcm.solvers.choice import against_attributes

if TYPE_CHECKING:
    import pymc

    from bayes_stlcm.bayes.search.posterior import Posterior
    from bayes_stlcm.bayes.search.selection import ModelOptions

Model = LCM | State | Mapping[str, Any] | PathLike


@dataclass(frozen=True)
class Recipe:
    """The arguments of ``bayes_stlcm.fit``. ``method_options`` holds those of the method alone."""

    method: str = "bayes"
    model: Model | None = None
    basics: str = "product-sum"
    scales: int | None = None
    separate: bool = False
    covariates: Sequence[str] = ()
    period: float | Sequence[float] | None = None
    harmonics: int = HARMONICS
    transform: str | Mapping[str, str] | None = "auto"
    adapt: bool | Collection[str] | None = None
    bounds: Bounds | None = None
    support: Mapping[str, str | float] | None = None
    seed: int = 0
    method_options: Mapping[str, Any] = field(default_factory=dict)
    family: ByVariable = None
    exposure: ByVariable = None
    errors: ByVariable = None

    def __post_init__(self) -> None:
        if self.method not in ("bayes", "classical", "fixed"):
            raise InputError(f'Unknown method {self.method!r}. Use "bayes" or "classical".')
        bayes = {"priors", "engine", "log_likelihood", *SAMPLING}
        allowed = (
            bayes if self.method == "bayes" else set(inspect.signature(fit_classical).parameters) - {"data", "periods"}
        )
        refused = sorted(self.method_options.keys() - allowed)
        if self.method != "bayes":
            refused += [name for name in ("adapt", "support", "exposure", "errors") if getattr(self, name)]
        if refused:
            raise InputError(
                f"The {self.method} method has no option {refused[0]!r}. Leave it out, or change the method."
            )
        named = self.family.values() if isinstance(self.family, Mapping) else [self.family or Continuous.name]
        if self.method != "bayes" and (others := sorted(set(named) - {Continuous.name})):
            raise InputError(f'The {self.method} method has no family {others[0]!r}. Use method="bayes".')
        if self.seed < 0:
            raise InputError(f"The seed is {self.seed}. Give 0 or more.")

    @classmethod
    def repeated(cls, fitted: State) -> Self:
        """The recipe of an earlier fit."""
        options = dict(fitted.options)
        if options.get("custom"):
            raise InputError(
                "This fit came from a PyMC model, or from priors that cannot be stored as a distribution's name and "
                "numbers. Build and fit it again."
            )
        if "stored_priors" in options:
            from bayes_stlcm.bayes.priors.stored import restore

            options["priors"] = restore(options.pop("stored_priors"))
        shared = {f.name: options.pop(f.name) for f in fields(cls) if f.name in options}
        return cls(**{"adapt": False, **shared}, method=fitted.method, method_options=options)

    @property
    def kinds(self) -> Kinds:
        """The options that say what kind each variable is."""
        return Kinds(self.family, self.exposure, self.errors)

    @property
    def _unstated(self) -> bool:
        """Whether the user left the model to the fit."""
        return self.method == "bayes" and self.model is None and not self.method_options.get("priors")

    @property
    def parts(self) -> frozenset[str]:
        """What the fit adapts. Those who state their model or their priors get just that, unless they ask."""
        parts = parts_of(self._unstated if self.adapt is None else self.adapt)
        return parts | {"limits"} if self.bounds and self.method == "bayes" else parts

    @property
    def periods(self) -> list[float] | None:
        """In steps; None looks for the calendar's, but not beside a model that the user wrote."""
        if self.period is None:
            return None if self.model is None or isinstance(self.model, State) else []
        return [float(value) for value in np.atleast_1d(self.period) if value != 0]

    def study(self, data: Data) -> Study:
        """``data`` as this recipe first sees them."""
        counts = np.bincount(data.variable, minlength=len(data.variables))
        if counts.min() < 3:
            raise InputError(
                f"{data.variables[counts.argmin()]} has {counts.min()} values, too few to use. Leave it out."
            )
        covariates = list(self.covariates)
        depth = data.frame.depth
        if depth is not None and self.method != "fixed":
            self._require_vertical_fit(data)
            if varies_for_all(data) and not matching(depth, covariates):
                covariates.append(depth)
        support = Support.of(data, self.support)
        bounds = checked_bounds(self.bounds, data)
        transforms = transforms_for(data, self.transform)
        for_amounts = {
            "transform": [warp is not None and not warp.linear for warp in transforms],
            "bounds": [ends is not None for ends in bounds],
            "support": [a in support.variables for a in range(len(data.variables))],
        }
        families = self.kinds.families(data, self._unstated, for_amounts)
        if not self.parts and not self.bounds:
            return Study.of(data, self.transform, covariates, self.periods, self.harmonics, support, families)
        plain = Study.of(data, self.transform, covariates, self.periods or (), self.harmonics, support, families)
        harmonics = self.harmonics if self.periods is None else None
        return adapted(plain, self.parts, transforms, bounds, harmonics)

    def _require_vertical_fit(self, data: Data) -> None:
        """Refuse options, and ``data`` with depth, for which no vertical range can be fitted."""
        if self.support:
            refuse_depth(data, "The likelihood of means over time", "Leave out support.")
        if self.model is None and self.basics != "product-sum":
            refuse_depth(data, f"The {self.basics} basics", 'Use basics="product-sum".')
        if np.ptp(data.xy[:, 2]) == 0:
            raise InputError(
                f"All values have {data.frame.depth} = {data.xy[0, 2]:g}, so no vertical range can be fitted. Read "
                "the data without depth= (--depth)."
            )

    def given_model(self, study: Study) -> LCM | None:
        """The user's ``model``, read or fitted to the readings that it holds."""
        if self.model is None or isinstance(self.model, LCM):
            return self.model
        if isinstance(self.model, State):
            return draws.centre(self.model)
        if isinstance(self.model, Mapping) or not is_complete(read_document(self.model)):
            return graphical_fit(study.residuals(), self.model).model
        return read_model(self.model)

    def prepared(self, data: Data) -> tuple[Study, LCM | None]:
        """The ``study`` of ``data``, with its attributes and its bent effects; and the given model."""
        study = self.study(data)
        model, obstacle = self.given_model(study), self._against_attributes(study)
        if model is None:
            wanted = "attributes" in self.parts and not obstacle
            study = with_attributes(study, fixed_covariates(study) if wanted else ())
        elif obstacle and (attributes := data.attributes_among(model.attributes)):
            raise InputError(
                f"The model takes {', '.join(attributes)} as coordinates, which {obstacle} cannot. "
                "Give a model without attributes, or cokrige with this one as it is by st.krige."
            )
        else:
            study = with_attributes_of(study, model)
        return with_bends(study) if "bends" in self.parts else study, model

    def _against_attributes(self, study: Study) -> str | None:
        """What keeps this fit from taking attributes as coordinates, if anything does."""
        if self.method != "bayes":
            return "the classical refinement" if self.method_options.get("refine") else None
        if self.model is None and self.basics != "product-sum":
            return f"the {self.basics} basics"
        return against_attributes(study.results, study.support, self.method_options.get("engine", "auto"))

    def _model_options(self, model: LCM | None) -> "ModelOptions":
        arviz()  # before PyMC imports it, with a notice that needs no action
        from bayes_stlcm.bayes.search.selection import ModelOptions

        priors = self.method_options.get("priors") or {}
        engine = self.method_options.get("engine", "auto")
        return ModelOptions(model, self.basics, self.scales, self.separate, priors, engine, self.parts)

    def build(self, data: Data, into: "pymc.Model | None" = None) -> "Posterior":
        """The posterior, with a PyMC model whose likelihood is ready for any sampler."""
        study, model = self.prepared(data)
        self._warn_of_scales(model)
        options = self._model_options(model)
        from bayes_stlcm.bayes.search.selection import build_posterior

        with serial_blas():
            posterior = build_posterior(study, options, None, into)
            posterior.prepare()
        return posterior

    def _warn_of_scales(self, model: LCM | None) -> None:
        for message in mixed_scales(model, self.method_options.get("priors") or {}):
            warn_of_input(message)

    def _first_seen(self, fitted: State) -> tuple[Study, "ModelOptions"]:
        """The study from which the priors of a fit took their scales, and the options of its model."""
        first_seen, model = self.prepared(fitted.data)
        if first_seen.trend.names != fitted.study.trend.names:  # the fit was given these data afterwards
            first_seen = fitted.study
        return first_seen, self._model_options(model)

    def rebuilt(self, fitted: State, effort: Effort | None = None) -> "Posterior":
        """The posterior of a fit that this recipe made: of its structure, and of its study as that was adapted."""
        first_seen, options = self._first_seen(fitted)
        from bayes_stlcm.bayes.search.selection import rebuilt_posterior

        return rebuilt_posterior(first_seen, options, effort or Effort(), as_earlier(fitted))

    def with_priors(self, priors: Mapping[str, Any], fitted: State) -> Self:
        """The recipe of ``fitted`` with these ``priors`` over its own, and with the number of scales that it chose."""
        if self.method != "bayes":
            raise InputError(f'A {self.method} fit has no priors. Fit with method="bayes".')
        if not isinstance(priors, Mapping):
            raise InputError(f'priors is {priors!r}. Give a dict by parameter name, such as {{"eta_2": 3}}.')
        own = self.method_options.get("priors") or {}
        for name, prior in priors.items():
            if prior is None:
                raise InputError(f"The prior of {name} is None. Give one, or refit a fit that has the default.")
            if isinstance(prior, str) and prior == "fixed" and (self.model is None or name in own):
                raise InputError(f'The fit holds no given value at which to keep {name} "fixed". Give the value.')
        scales = self.scales
        if self.model is None and scales is None:
            scales = sum(not (basic.is_local or basic.is_layered or basic.periods) for basic in fitted.template.basics)
        return replace(self, scales=scales, method_options={**self.method_options, "priors": {**own, **priors}})

    def reweighed(self, fitted: State) -> State:
        """The data, structure and adapted parts of ``fitted``, under this recipe's priors."""
        settings = settings_of(self.method_options)
        with working(settings, False) as effort:
            first_seen, options = self._first_seen(fitted)
            self._warn_of_scales(options.model)
            from bayes_stlcm.bayes.sampling.sampling import sample
            from bayes_stlcm.bayes.search.selection import reweighed_posterior

            posterior = reweighed_posterior(first_seen, options, effort, as_earlier(fitted))
            sampled = sample(posterior, settings, self.seed)
            result = fit_of(posterior, sampled, self.method_options.get("log_likelihood", False))
            posterior.keep()
        return self._recorded(result, fitted.study, options.model)

    def fit(self, data: Data, progress: bool, start: State | None = None) -> State:
        """The fit to ``data``. A Bayesian one may ``start`` from an earlier fit, and then keeps its structure."""
        if self.method == "classical":
            study, model = self.prepared(data)
            result = self._classical(study, model)
        else:
            settings = settings_of(self.method_options)
            with working(settings, progress) as effort:
                study, model = self.prepared(data)
                self._warn_of_scales(model)
                model_options = self._model_options(model)
                from bayes_stlcm.bayes.sampling.sampling import sample
                from bayes_stlcm.bayes.search.selection import build_posterior

                earlier = None if start is None else as_earlier(start)
                posterior = build_posterior(study, model_options, effort, earlier=earlier)
                sampled = sample(posterior, settings, self.seed)
                result = fit_of(posterior, sampled, self.method_options.get("log_likelihood", False))
                posterior.keep()
        return self._recorded(result, study, model)

    def _recorded(self, result: State, study: Study, model: LCM | None) -> State:
        """``result`` with the options that repeat it, and with this recipe's notes."""
        options = {f.name: getattr(self, f.name) for f in fields(self) if f.name not in ("method", "method_options")}
        options |= {**self.method_options, "model": model, "period": self.periods, "adapt": sorted(self.parts)}
        # A part of the data, as in a fold, must not be guessed to be of another family.
        families = (kind.name for kind in study.observation.families)
        options["family"] = dict(zip(study.data.variables, families, strict=True))
        return replace(
            result,
            options=options,
            report={**result.report, "notes": [*result.report.get("notes", ()), *self.notes(study)]},
        )

    def notes(self, study: Study) -> list[str]:
        """What this recipe did with ``study`` that the user did not ask for."""
        notes, data = [], study.data
        if self.periods is None and study.trend.cycles:
            steps = ", ".join(f"{cycle / data.step:g}" for cycle in study.trend.cycles)
            notes.append(f"cycles of {steps} steps were found and fitted; a period of 0 turns that off")
        if study.trend.origin is not None and not {"time", data.frame.time} & set(self.covariates):
            notes.append("a trend in time was found and fitted, and forecasts carry it on")
        if data.censored and not study.observation.intervals:
            notes.append(f"{len(data.censored):,} censored results were left out; the default Bayesian fit uses them")
        notes += [f"{part} are no longer learned, so adapt can do without them" for part in self.parts & RETIRED]
        if "attributes" in self.parts and not study.trend.attributes and (fixed := fixed_covariates(study)):
            obstacle = self._against_attributes(study) or "the given model"
            notes.append(f"with {obstacle}, the mean alone depends on {', '.join(fixed)}, and the covariance does not")
        notes += explaining_columns(data, study.target_columns)
        if data.frame.depth not in (None, *study.trend.covariates) and self.method != "fixed":
            notes.append("some variable has one depth, so the covariance alone depends on depth, and the mean does not")
        if priors := self.method_options.get("priors"):
            notes += [*self._left_out_for_priors(), *mixed_scales(self.given_model(study), priors)]
        return notes

    def _left_out_for_priors(self) -> list[str]:
        """A note of what the same fit would have done without ``priors``, if anything."""
        undone = []
        if self.scales is None and self.basics == "product-sum":
            undone.append("took two scales without choosing a structure")
        if self.adapt is None:
            undone.append("did not adapt to the data")
        if self.model is not None or not undone:
            return []
        return [
            f"since priors were given, the fit {' and '.join(undone)}; to change the priors alone, "
            "fit without them and call fit.refit(priors=...)"
        ]

    def _classical(self, study: Study, model: LCM | None) -> State:
        if model is not None and not self.method_options.get("refine"):
            return State("classical", study, model_for(model, study.data), report={"procedure": "the given model"})
        periods = self.periods
        if periods is None:  # detected harmonics: the longest of each family is its period
            cycles = np.array(study.trend.cycles) / study.data.step
            periods = [c for c in cycles if not any(d > c and abs(d / c - round(d / c)) < 1e-9 for d in cycles)]
        shared = {name: getattr(self, name) for name in ("basics", "scales", "separate", "harmonics")}
        with serial_blas():
            result = fit_classical(study.residuals(), periods=periods, model=model, **shared, **self.method_options)
            report = {"procedure": result.procedure, "notes": result.notes}
            return with_skill(State("classical", study, result.model, report=report, classical=result))
