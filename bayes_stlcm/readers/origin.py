"""Recording which files were read, and nothing of the computer that holds them."""

import os
from dataclasses import replace
from pathlib import Path

from bayes_stlcm.data.names import listing
from bayes_stlcm.data.observations import Data


def with_origin(data: Data, *sources: object) -> Data:
    """``data`` with the names of those ``sources`` that are paths. Fits get shared, so its notes lose their folders."""
    given = [item for source in sources for item in (source if isinstance(source, list | tuple) else [source])]
    paths = [Path(os.path.expanduser(item)) for item in given if isinstance(item, str | os.PathLike)]
    if not paths:
        return data
    folders = {f"{folder}{os.sep}" for path in paths if path.is_absolute() for folder in path.parents[:-1]}
    notes = list(data.notes)
    for folder in sorted(folders, key=len, reverse=True):
        notes = [note.replace(folder, "") for note in notes]
    names = [os.path.basename(os.path.abspath(path)) for path in paths]
    return replace(data, source=names[0] if len(names) == 1 else listing(names, 20), notes=tuple(notes))
