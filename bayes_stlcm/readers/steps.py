"""The steps of one reading: open the table, find what its layout leaves out, apply the layout, check the result."""

from dataclasses import dataclass, field, replace

from bayes_stlcm.data.names import listing
from bayes_stlcm.data.observations import Data
from bayes_stlcm.errors import InputError
from bayes_stlcm.readers.applying.assembling import assemble
from bayes_stlcm.readers.applying.choosing import chosen_rows
from bayes_stlcm.readers.applying.locating import Located, locate
from bayes_stlcm.readers.applying.variables import Contents, read_contents
from bayes_stlcm.readers.checking.overlooked import check_one_quantity
from bayes_stlcm.readers.checking.sense import check_sense
from bayes_stlcm.readers.corrections import open_by_layout
from bayes_stlcm.readers.finding.contents import find_contents
from bayes_stlcm.readers.finding.keys import find_keys
from bayes_stlcm.readers.layout import Layout
from bayes_stlcm.readers.options import Options, Source
from bayes_stlcm.readers.table import Notes, Table


@dataclass(eq=False)
class Reading:
    """One reading, perhaps in the frame of ``like``. It keeps what it has found, also if a later step refuses.

    The layout is found in two parts, since what a column holds shows only once its rows have places and times.
    """

    options: Options
    notes: Notes
    like: Data | None = None
    layout: Layout = field(default_factory=Layout)
    table: Table | None = None
    stations: Table | None = None
    located: Located | None = None
    contents: Contents | None = None

    def locate(self, source: Source) -> Located:
        """The rows of ``source`` with their places and times."""
        self.layout = self.options.layout or Layout()
        table, self.stations, self.options = open_by_layout(source, self.options, self.notes)
        if self.options.recalled and table.crs and self.layout.options.get("crs"):  # the table's own comes first
            self.options = replace(self.options, crs=None)
        if self.options.recalled:
            table = table.spelled_as(self.layout.columns)
        options, notes = self.options, self.notes
        self.table, self.layout = table, options.layout or Layout()
        if not (chosen := chosen_rows(table, table.columns, self.layout, options, notes)).all():
            table = replace(table, cells=table.cells[chosen])
        try:
            self.layout = find_keys(table, self.stations, self.layout, options, notes, self.like)
        except InputError as error:
            if notes.alarms:  # what was odd in opening the file may be the cause
                raise InputError(f"{error} {notes.alarms[0]}") from error
            raise
        self.located = locate(table, self.stations, self.layout, options, notes, self.like)
        return self.located

    def data(self, source: Source, *, check: bool = True) -> Data:
        """The observations in ``source``; with ``check``, after a look at whether they make sense."""
        return self.observations(self.locate(source), check=check)

    def observations(self, located: Located, *, check: bool = True) -> Data:
        """As ``data``, from the rows that ``locate`` gave."""
        options, notes, like = self.options, self.notes, self.like
        offers = find_contents(located, options, notes, like)
        located = offers.located
        self.layout = located.layout
        self._compare_columns(located)
        self.contents = read_contents(offers, options, notes, like)
        headers = [header for origin in self.contents.origins.values() for header in origin]
        if offers.positions is None and len(headers) == 1:
            check_one_quantity(located, headers[0], options)
        data = assemble(located, self.contents, options, notes, like)
        if check:
            check_sense(data, located, [*options.variables, *(like.variables if like else ())], options, notes)
        return replace(data, notes=tuple(notes.lines))

    def _compare_columns(self, located: Located) -> None:
        """Warn where a table's columns are no longer those of the layout that was given."""
        layout, opened = self.layout, self.table.columns if self.table else []
        warns = layout.other_columns == "warn" and not self.options.recalled
        if warns and (new := [name for name in opened if name not in (*layout.columns, *located.keys)]):
            self.notes.alarm(
                f'The layout does not list {listing(new)}, which the table has. Give each a role, such as "ignore".'
            )
        present = {*opened, *located.table.columns}
        needed = ("flag",) if self.like else ("variable", "value", "flag", "unit", "limit", "aspect")
        if lacking := [name for name in layout.having(*needed) if name not in present]:
            self.notes.alarm(f"The table lacks the layout's {listing(lacking)}.")
