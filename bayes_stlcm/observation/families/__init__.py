"""The kinds of variable that a network records, and how each comes from the Gaussian field."""

from bayes_stlcm.observation.families.base import Family
from bayes_stlcm.observation.families.binary import Binary
from bayes_stlcm.observation.families.continuous import Continuous
from bayes_stlcm.observation.families.count import Count
from bayes_stlcm.observation.families.direction import Direction

FAMILIES: dict[str, type[Family]] = {kind.name: kind for kind in (Continuous, Count, Binary, Direction)}
