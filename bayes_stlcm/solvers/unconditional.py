"""Unconditional draws of what is predicted at the targets, with the whole field at the values."""

from collections.abc import Callable, Sequence

import numpy as np

from bayes_stlcm.solvers.lattice.draws import LatticeSimulator
from bayes_stlcm.solvers.local.draws import ScatteredSimulator
from bayes_stlcm.solvers.problem import Field, Targets, Unconditional, with_basics

OTHER_BASICS = 1000  # keeps their random numbers apart from those of the predicted ones


def simulator(
    kind: type[LatticeSimulator | ScatteredSimulator], field: Field, targets: Targets
) -> Callable[[Sequence[int]], Unconditional]:
    """From a key to a draw. The basics that the ``targets`` leave out are drawn apart, and added to the values."""
    predicted = kind(field, targets)
    others = [j for j in range(len(field.model.basics)) if targets.basics is not None and j not in targets.basics]
    if not others:
        return predicted.draw
    # A simulator needs a target. One of the values serves, which is the same for all of a map's tiles.
    layout = field.layout
    any_target = Targets(layout.places[layout.site[:1]], layout.t[:1], targets.design[:1])
    rest = kind(field._replace(model=with_basics(field.model, others), noise=np.zeros(len(layout))), any_target)

    def draw(key: Sequence[int]) -> Unconditional:
        at_targets, at_values = predicted.draw(key)
        return Unconditional(at_targets, at_values + rest.draw([*key, OTHER_BASICS]).at_values)

    return draw
