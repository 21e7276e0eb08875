"""The work that a fit has done, and how much it may do.

Work is counted in floating-point operations, as the engines state them, and never by a clock: so a seed gives the same
fit on any machine. A core does some 3e10 of them in a second.
"""

import threading

import numpy as np

from bayes_stlcm.bayes.progress import Progress
from bayes_stlcm.data.observations import Data

QUICK_WORK = 5e11  # for a city's network
DEFAULT_WORK = 2.5e12
SEARCH_SHARE = 0.35  # of a default fit's work; a quick one spends nearly all on the search
QUICK_SEARCH_SHARE = 0.9
CITY_SERIES = 120  # a network with more series and more values gets more work, in proportion
CITY_VALUES = 4000
LARGEST = 5.0
WITH_DEPTH = 3.0  # times the size: there are more ranges and basics, and a profile's values are nearly alike
LARGEST_WITH_DEPTH = 3.5  # takes as long, since the solves beside the counted gradients are dearer


class Effort:
    """A count of work, with its limits and the bar that shows it.

    Threads may add to the count at any time. Choices read it only while no thread is running, or they would depend on
    the threads' timing.
    """

    def __init__(self, quick: bool = False, progress: Progress | None = None) -> None:
        self.quick = quick
        self.progress = progress or Progress(False)
        self.spent = 0
        self._size = 1.0
        self._lock = threading.Lock()

    def allow_for(self, data: Data) -> None:
        """Raise the limits to those that ``data`` deserve."""
        size = min(np.unique(data.series).size / CITY_SERIES, len(data) / CITY_VALUES)
        if data.frame.depth is not None:
            size = min(WITH_DEPTH * size, LARGEST_WITH_DEPTH)
        self._size = max(self._size, min(size, LARGEST))

    @property
    def limit(self) -> float:
        """The work of the whole fit."""
        return self._size * (QUICK_WORK if self.quick else DEFAULT_WORK)

    @property
    def search_limit(self) -> float:
        """The work up to which the structure and the mode are sought."""
        return self.limit * (QUICK_SEARCH_SHARE if self.quick else SEARCH_SHARE)

    @property
    def left(self) -> float:
        """The work that the fit may still do."""
        return max(self.limit - self.spent, 0.0)

    def charge(self, work: float) -> None:
        """Count some ``work``, as a whole number, so that the order of the sum does not matter."""
        with self._lock:
            self.spent += int(work)

    def stage(self, words: str, until: float, planned: float, most: float | None = None) -> None:
        """Show a stage of about the ``planned`` work, which fills the bar up to the share ``until``.

        Where the ``most`` work that can remain of the fit is known, the time left is shown too.
        """
        start = self.spent
        planned = max(planned, 1.0)
        longest = None if most is None else max(most / planned, 1.0)
        self.progress.stage(words, until, lambda: (self.spent - start) / planned, longest)
