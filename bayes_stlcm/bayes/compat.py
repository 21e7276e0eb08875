"""What differs between PyMC 5 with ArviZ 0 and PyMC 6 with ArviZ 1."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from bayes_stlcm.errors import InputError


def arviz() -> Any:
    """The ArviZ module, imported without its notice of version 1."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        import arviz

    return arviz


def inference_data(groups: Mapping[str, xr.Dataset]) -> Any:
    """The container that the installed ArviZ works with: ``InferenceData`` or ``DataTree``."""
    az = arviz()
    return az.InferenceData(**groups) if az.__version__.startswith("0.") else xr.DataTree.from_dict(groups)


def as_dataset(group: Any) -> xr.Dataset:
    """A group of either container."""
    return group.to_dataset() if isinstance(group, xr.DataTree) else group


def _smoothed(log_weights: np.ndarray) -> tuple[np.ndarray, float]:
    """ArviZ's smoothed log weights, and k̂."""
    az = arviz()
    if az.__version__.startswith("0."):
        return az.psislw(log_weights)
    from arviz_stats.base import array_stats

    return array_stats.psislw(-log_weights)  # it expects log likelihoods, which it negates


def _require_known_sign() -> None:
    """Refuse an ArviZ that turns the weights upside down, which nothing in its results would show."""
    smoothed, _ = _smoothed(np.linspace(-3, 0, 100))
    if not smoothed[0] < smoothed[-1]:
        raise InputError(
            f"The psislw of ArviZ {arviz().__version__} takes log weights with another sign than bayes-stlcm expects. "
            "Upgrade bayes-stlcm, or install an earlier ArviZ."
        )


def pareto_smoothed(log_weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Pareto-smoothed importance weights that sum to 1, and k̂."""
    _require_known_sign()
    smoothed, k = _smoothed(np.maximum(log_weights - log_weights.max(), -700))
    weights = np.exp(smoothed - smoothed.max())
    return weights / weights.sum(), float(k)
