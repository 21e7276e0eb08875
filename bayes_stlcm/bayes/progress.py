"""One bar for a whole fit, with what it is doing and the time left."""

import threading
import time
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from tqdm.auto import tqdm

BEAT = 0.5  # seconds between two drawings
SURE = 0.1  # the share of a stage from which its pace is known


class _Stage(NamedTuple):
    words: str
    first: float  # the bar's share at the stage's beginning
    until: float
    done: Callable[[], float]
    longest: float | None
    began: float  # seconds


def time_left(elapsed: float, done: float, longest: float | None) -> str:
    """Words for the time that remains after ``elapsed`` seconds of a stage; see ``Progress.stage``."""
    if longest is None or not SURE <= done < 1:
        return ""
    least = elapsed / done * (1 - done)
    most = elapsed / done * (longest - done)
    if most < 1.5 * least:
        return f", about {tqdm.format_interval(most + 1)} left"
    return f", {tqdm.format_interval(least + 1)} to {tqdm.format_interval(most + 1)} left"


class Progress:
    """A fit's stages each fill the bar up to some share. Only a ``shown`` bar is drawn, on standard error.

    A thread of its own draws it, so that it moves however long one step of the fit takes.
    """

    def __init__(self, shown: bool) -> None:
        self._bar = tqdm(total=1.0, bar_format="Preparing", leave=False, disable=not shown)
        self._shown = shown
        self._closed = threading.Event()
        self._drawing = threading.Thread(target=self._keep_drawing, daemon=True)
        self.stage("Preparing", 0.0)

    def __enter__(self) -> Self:
        if self._shown:
            self._drawing.start()
        return self

    def __exit__(self, *error: object) -> None:
        self._closed.set()
        if self._drawing.is_alive():
            self._drawing.join()
        self._bar.close()

    def stage(
        self, words: str, until: float, done: Callable[[], float] = lambda: 0.0, longest: float | None = None
    ) -> None:
        """Begin a stage.

        Parameters
        ----------
        words : str
        until : float
            The share of the bar that it fills at most.
        done : callable
            Gives the share of the stage's planned work that is done.
        longest : float, optional
            The most work that the fit may do from here on, over the planned. Without it no time left is shown.
        """
        self._stage = _Stage(words, self._bar.n, max(until, self._bar.n), done, longest, time.monotonic())
        if self._shown:
            self._draw()

    def _keep_drawing(self) -> None:
        while not self._closed.wait(BEAT):
            self._draw()

    def _draw(self) -> None:
        stage = self._stage
        done = stage.done()
        # A stage whose length is a guess fills its share ever more slowly, and so never stands still.
        filled = np.tanh(done) if stage.longest is None else min(done, 1.0)
        left = time_left(time.monotonic() - stage.began, done, stage.longest)
        self._bar.n = stage.first + float(filled) * (stage.until - stage.first)
        self._bar.bar_format = stage.words + ": {percentage:3.0f}%|{bar}| {elapsed}" + left
        self._bar.refresh()
