"""An assessment as one page: the order of its parts."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import pandas as pd
import xarray as xr

from bayes_stlcm.fits.fit import Fit
from bayes_stlcm.plots.assessment import cautions, finding, grounds, listed, tables, worth
from bayes_stlcm.plots.assessment.pictures import Atlas
from bayes_stlcm.plots.assessment.repeating import repeating_section
from bayes_stlcm.plots.captions import fact, heading, variables_read
from bayes_stlcm.plots.markup import bullets, page, tag
from bayes_stlcm.plots.numerals import percent

SIGNATURE = '<div class="signature"><span>Checked by</span><span>Date</span><span>Signature</span></div>'


@dataclass(frozen=True)
class Report:
    """What the page shows.

    Attributes
    ----------
    results : dict of str to xarray.Dataset
        Some of "maps", "zones" and "places".
    trials : list of Trial
        The statistics at hidden stations.
    held_out : dict of str to DataFrame, or None
        From ``cross_validate``: the fit's, and then any baseline's. None if the model has no part in the results.
    """

    fit: Fit
    results: Mapping[str, xr.Dataset]
    trials: list[worth.Trial]
    held_out: Mapping[str, pd.DataFrame] | None
    atlas: Atlas
    command: str | None

    def html(self) -> str:
        """The page."""
        parts = [
            *self._finding(),
            *tables.verdicts(self._stations, self.fit.data),
            *self._caution_box(),
            *self._maps(),
            *self._zones(),
            *tables.other_places(listed.elsewhere(self.results.get("places"))),
            *worth.section(self.trials),
            *grounds.data_section(self.fit),
        ]
        if self.held_out is not None:
            parts += grounds.model_section(self.fit)
            parts += grounds.single_values_section(self.held_out, _definitions(self.results.values()), self.fit.data)
        parts += [*repeating_section(self.fit, self.results, self.command), SIGNATURE]
        return page(heading(self.results.values(), self.fit.data), parts)

    @cached_property
    def _stations(self) -> list[listed.Listed]:
        return listed.at_stations(self.results.get("places"), self.fit.data)

    @cached_property
    def _cautions(self) -> list[str]:
        """Each source of cautions gives sentences, which are shown in this order."""
        sentences = [
            *worth.cautions(self.trials),
            *cautions.of_the_data(self.fit, self.results, assessed_variables(self.fit, self.results.values())),
        ]
        if self.held_out is not None:
            sentences += cautions.of_the_estimates(self.fit, self.results, next(iter(self.held_out.values()), None))
        return list(dict.fromkeys(sentences))

    def _finding(self) -> Iterator[str]:
        if lack := worth.lack_of_skill(self.trials):
            yield f'<div class="caution">{tag("p", lack)}</div>'
        sentences = list(finding.at_the_stations(self._stations, self.fit.data))
        told = {each.name for each in self._stations if each.rows["official"].notna().any()}
        if "zones" in self.results:
            in_zones = listed.in_zones(self.results["zones"])
            sentences += [finding.in_the_zones(each) for each in in_zones if each.name not in told or each.is_share]
            told |= {each.name for each in in_zones}
        for result in self.results.values():
            names = result["variable"].values.tolist()
            sentences += [finding.estimated_range(result, name) for name in names if name not in told]
            told |= set(names)
        yield bullets(sentences)
        closing = [cautions.partial_periods(result) for result in self.results.values()]
        closing.append(worth.proof_of_skill(self.trials))
        closing.append("There are cautions below, under “Read before signing”." if self._cautions else "")
        if any(closing):
            yield tag("p", " ".join(filter(None, dict.fromkeys(closing))))

    def _caution_box(self) -> Iterator[str]:
        if self._cautions:
            yield f'<h2>Read before signing</h2><div class="caution">{bullets(self._cautions)}</div>'

    def _maps(self) -> Iterator[str]:
        if (maps := self.results.get("maps")) is None:
            return
        yield "<h2>Maps</h2>"
        for name in maps["variable"].values.tolist():
            yield tag("h3", listed.capitalized(fact(maps, "label", name)))
            yield from self._without_skill(maps, name)
            yield from self.atlas.of_grid(name)

    def _zones(self) -> Iterator[str]:
        if (result := self.results.get("zones")) is None:
            return
        words = f"A zone's figure is the mean over it. {tables.WITHIN_ZONES[result.attrs['weighted_by']]}"
        if "depth" in result.coords:
            words += " Each depth has a figure of its own."
        if result.attrs["draws"]:
            words += f" If the model is right, an interval holds it with a chance of {percent(result.attrs['level'])}."
        yield "<h2>Zones</h2>" + tag("p", words)
        for each in listed.in_zones(result):
            yield from tables.zone_table(each)
            yield from self._without_skill(result, each.name)
            yield from self.atlas.of_zones(each.name)

    def _without_skill(self, result: xr.Dataset, statistic: str) -> Iterator[str]:
        """A warning beside a map without skill, with what might mend it."""
        definition = fact(result, "definition", statistic)
        for trial in self.trials:
            same = trial.name == statistic and fact(trial.result, "definition", statistic) == definition
            if same and trial.skill is False:
                words = ["This map has no skill.", trial.errors()]
                if trial.result is result:
                    words += worth.advice(self.fit, variables_read(definition, self.fit.data))
                yield f'<div class="caution before">{tag("p", " ".join(words))}</div>'
                return


def assessed_variables(fit: Fit, results: Iterable[xr.Dataset]) -> list[str]:
    """Those that the statistics read. A function may read any."""
    definitions = _definitions(results)
    read = {name for text in definitions for name in variables_read(text, fit.data) or fit.data.variables}
    return [name for name in fit.data.variables if name in read]


def _definitions(results: Iterable[xr.Dataset]) -> list[str]:
    return [text for result in results for text in result["definition"].values.tolist()]
