"""The map to explore, as one HTML page that needs no other file."""

import html
from dataclasses import dataclass
from pathlib import Path

from bayes_stlcm.errors import InputError
from bayes_stlcm.files import PathLike, write_text


@dataclass(frozen=True, repr=False)
class InteractiveMap:
    """A page with a map to explore. Jupyter shows it, and ``save`` writes it.

    Attributes
    ----------
    html : str
        The whole page, with its data and scripts.
    height : int
        Of its frame in a notebook, in pixels.
    """

    html: str
    height: int

    def save(self, path: PathLike) -> Path:
        """Write the page to a file whose name ends in .html, and return its path."""
        path = Path(path)
        if path.suffix.lower() not in (".html", ".htm"):
            raise InputError(f"Cannot write a web page as {path.name}. End its name in .html.")
        write_text(self.html, path)
        return path

    def __repr__(self) -> str:
        return f"An interactive map of {len(self.html) / 1e6:.1f} MB. Show it in Jupyter, or save('map.html')."

    def _repr_html_(self) -> str:
        size = f'style="width: 100%; height: {self.height}px; border: 0; background: white"'
        return f'<iframe sandbox="allow-scripts" title="Map" {size} srcdoc="{html.escape(self.html)}"></iframe>'
