"""Finding the column of depths. It is never guessed: an option, a layout or the earlier data must ask for it."""

from bayes_stlcm.data.frame import Frame
from bayes_stlcm.data.names import listing, matching
from bayes_stlcm.errors import InputError
from bayes_stlcm.readers.applying.depths import same_but_for_unit
from bayes_stlcm.readers.layout import Layout
from bayes_stlcm.readers.options import Options
from bayes_stlcm.readers.table import Table


def find_depth(table: Table, stations: Table | None, layout: Layout, options: Options, like: Frame | None) -> Layout:
    """``layout`` with the role "depth" for a column of either table, or for the one that stacking will make."""
    stated = layout.one("depth")
    if like and not like.depth and (options.depth or stated or layout.having("at depth")):
        raise InputError(
            "The data have no depth as a coordinate, so this table can have none. Leave out depth= (--depth) and the "
            "layout's depths, or read the data with them too."
        )
    if layout.having("at depth"):
        return layout.with_roles({_of_stacked(table, stated, options): "depth"})
    tables = [own.columns for own in (table, stations) if own]
    if options.depth:
        found = [matching(options.depth, columns) for columns in tables]
        if not any(found):
            raise InputError(
                f"--depth names {options.depth!r}, which the table lacks. It has: {listing(sum(tables, []), 30)}. If "
                'it has a column of values for each depth, give those the role "at depth" in a layout.'
            )
    elif like and like.depth:
        found = [stated if stated in columns else same_but_for_unit(like.depth, columns) for columns in tables]
    else:
        return layout
    layout = layout.with_roles(dict.fromkeys(layout.having("depth"), "ignore"))
    return layout.with_roles(dict.fromkeys([header for header in found if header][:1], "depth"))


def _of_stacked(table: Table, stated: str | None, options: Options) -> str:
    """The header for the depths of the columns "at depth"."""
    header = stated or options.depth or "depth"
    if options.depth and not matching(options.depth, [header]):
        raise InputError(f'The layout has columns "at depth", whose depths it calls {header}. Leave out --depth.')
    if header in table.cells:
        raise InputError(
            f'The table has a column {header}, and the layout has columns "at depth". Give their depths another name '
            'in the layout, as in z = "depth".'
        )
    return header
