"""The limit on the steps of conjugate gradients, and a count of how often it was reached."""

from collections.abc import Iterator

MOST_STEPS = 500


class StepLimit:
    """Shared by the solves of one engine or solver, so that its report can say whether any fell short."""

    def __init__(self) -> None:
        self.reached = 0

    def steps(self) -> Iterator[int]:
        """The steps of one solve. A loop that takes them all is counted as not converged."""
        yield from range(MOST_STEPS)
        self.reached += 1

    @property
    def notes(self) -> tuple[str, ...]:
        """Words for a report, if there is anything to say."""
        if not self.reached:
            return ()
        return (f"conjugate gradients ran out of their {MOST_STEPS} steps in {self.reached} of the solves",)
