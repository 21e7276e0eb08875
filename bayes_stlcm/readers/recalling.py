"""Reading a further table by the layout of an earlier one. One day's rows may not show how they are written."""

import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from bayes_stlcm.data.observations import Data
from bayes_stlcm.errors import InputError
from bayes_stlcm.readers.applying.locating import Located
from bayes_stlcm.readers.best_guess import whole_layout
from bayes_stlcm.readers.cells.names import role_of
from bayes_stlcm.readers.layout import Column, Form, Join, Layout
from bayes_stlcm.readers.layout_file import as_layout, layout_text
from bayes_stlcm.readers.options import Options, Source
from bayes_stlcm.readers.steps import Reading
from bayes_stlcm.readers.table import Notes


def remembered(reading: Reading, options: Options) -> dict[str, Any]:
    """The layout of a finished ``reading`` as plain values, without what each further table says for itself."""
    layout = whole_layout(reading, options)
    assert reading.located is not None
    table = reading.located.table
    own_units = [name for name, column in layout.columns.items() if column.unit and column.unit == table.unit(name)]
    layout = layout.with_columns(
        {name: replace(layout.columns[name], unit=None) for name in own_units if not layout.columns[name].scale}
    )
    kept = {name: value for name, value in layout.options.items() if name not in ("variables", "covariates")}
    if valid := [flag for flag in options.valid if flag not in layout.marks]:
        kept["valid"] = valid  # it also condemns the flags that this table did not have
    return tomllib.loads(layout_text(replace(layout, options=kept)))


def read_as_before(source: Source, like: Data, given: Mapping[str, Any], notes: Notes, *, same_rows: bool) -> Data:
    """Read ``source`` in the frame of ``like``: by its layout if the table has those columns, and else as any other."""
    given = {name: value for name, value in given.items() if value is not None}
    options = Options.of(given)
    if like.layout is None or options.layout:
        return Reading(options, notes, like).data(source)
    refusals = []
    for recalled in _ways_to_open(like.layout, given, same_rows):
        reading = Reading(recalled, Notes(), like)
        try:
            located = reading.locate(source)
        except InputError as error:
            if reading.table and _has_columns(reading):
                refusals.append(error)
            continue
        if _has_columns(reading) and _has_values(located):
            data = reading.observations(located)
            notes.extend(reading.notes)
            return data
    # The rows that the layout leaves out, and the order of its dates, must not be overruled by a guess.
    if refusals and same_rows:
        raise refusals[0]
    notes.add("The table is not laid out as the data's was, so its layout was found anew.")
    return Reading(options, notes, like).data(source)


def _ways_to_open(document: Mapping[str, Any], given: Mapping[str, Any], same_rows: bool) -> Iterator[Options]:
    """The options for a file that is cut into cells as the earlier one was; then for one that was saved otherwise."""
    kept = {name: value for name, value in document.get("options", {}).items() if name not in given}
    layout = replace(as_layout({**document, "options": {}}), options=kept)
    if not same_rows:
        layout = layout.with_columns({name: replace(c, keep=(), drop=()) for name, c in layout.columns.items()})
    if layout.stations:
        layout = replace(layout, stations=Join(layout.stations.key, _essentials(layout.stations.form)))
    options = replace(Options.of({**kept, **given}), recalled=True)
    # Text that is UTF-8 shows that itself, and would be garbled in silence by another encoding.
    told = replace(layout.form, encoding=None, header_row=_essentials(layout.form).header_row, below_header=None)
    for form in dict.fromkeys([told, layout.form, _essentials(layout.form)]):
        yield replace(options, layout=replace(layout, form=form))


def _essentials(form: Form) -> Form:
    """What a file cannot show: that it has no header, and the widths of its columns."""
    return Form(header_row=0 if form.header_row == 0 else None, widths=form.widths)


def _has_columns(reading: Reading) -> bool:
    """Whether the table has the layout's columns of stations and times, and no other part of the time."""
    table, layout = reading.table, reading.options.layout
    assert table is not None and layout is not None
    made = {*layout.facts, *(["time"] if "at time" in (layout.other_columns, *_roles(layout)) else [])}
    keys = [*layout.time_columns().values(), *layout.having("station"), *layout.station_columns]
    unlisted = [name for name in table.columns if name not in layout.columns]
    if (at_depth := layout.having("at depth")) and not any(name in table.cells for name in at_depth):
        return False
    has_keys = all(name in table.cells or name in made for name in keys)
    return has_keys and not any(role_of(name, "time", "hour") for name in unlisted)


def _roles(layout: Layout) -> set[str]:
    return {column.role for column in layout.columns.values()}


def _has_values(located: Located) -> bool:
    """Whether the table has the layout's columns of a long table, or one of its variables."""
    present, layout = located.table.columns, located.layout
    if long := layout.having("variable name", "value"):
        return all(name in present for name in long)
    return any(layout.columns.get(name, Column()).role == "variable" for name in present)
