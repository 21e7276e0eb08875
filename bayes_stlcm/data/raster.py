"""What observations hold of a covariate that is known everywhere."""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from typing import Any, Protocol

from bayes_stlcm.data.frame import Frame


class HeldRaster(Protocol):
    """A source that is opened wherever its covariate is needed. The readers' ``Raster`` is one."""

    @property
    def field(self) -> str | None:
        """Its variable, if the source holds several."""

    @property
    def classes(self) -> bool | Mapping[int, str] | None:
        """Whether its cells are codes of classes, or the class of each code."""

    def open(self, name: str, frame: Frame) -> AbstractContextManager[Any]:
        """Its cells, for the covariate ``name`` of data in this ``frame``."""
