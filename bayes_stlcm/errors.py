"""The package's error and warning, and the memory check that precedes large jobs."""

import inspect
import traceback
import warnings

from bayes_stlcm.memory import free_memory


class InputError(ValueError):
    """Bad input. The message names the cause and the cure; the command line exits with status 2."""


class FitWarning(UserWarning):
    """A result that should not be trusted as it stands. The message says what to do."""


class InputWarning(FitWarning):
    """Targets or covariates that were not taken as the user may expect. No summary repeats it, so commands print it."""


def warn_of_input(message: str) -> None:
    """Give an ``InputWarning``, at the line that called the package."""
    callers = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(inspect.currentframe()))
    level = next((i for i, name in enumerate(callers, 1) if not name.startswith("bayes_stlcm.")), 1)
    warnings.warn(message, InputWarning, stacklevel=level)


def require_memory(n_bytes: float, job: str, cure: str) -> None:
    """Refuse ``job`` if its estimated ``n_bytes`` exceed the memory that is free."""
    free = free_memory()
    if n_bytes > free:
        raise InputError(
            f"{job} needs about {n_bytes / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB are free. {cure}"
        )
