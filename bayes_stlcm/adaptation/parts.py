"""The things that a fit can adapt to."""

from collections.abc import Collection

from bayes_stlcm.errors import InputError

PARTS = (
    *("warp", "bounds", "limits", "faults", "tails", "noise", "trend", "levels", "scale", "departures"),
    *("forecasts", "smoothness", "attributes", "bends"),
)
RETIRED = frozenset({"delays"})  # still accepted, with a note


def parts_of(adapt: bool | Collection[str]) -> frozenset[str]:
    """All the parts for True, none for False, or the named ones."""
    if not isinstance(adapt, Collection):
        return frozenset(PARTS if adapt else ())
    named = frozenset(name.strip() for name in (adapt.split(",") if isinstance(adapt, str) else adapt))
    if unknown := sorted(named - set(PARTS) - RETIRED):
        raise InputError(f"A fit cannot adapt {unknown[0]!r}. Give True, False, or some of: {', '.join(PARTS)}.")
    return named | {"tails"} if "faults" in named else named  # a fault is what even the tail cannot explain
