"""Gaussian values that act on the field as the results do: the site approximations of expectation propagation."""

from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

IGNORED = 1e4  # the noise that takes all weight from a value, in variances of its variable


class Fault(IntEnum):
    """Why a result is a suspect. The numbers are part of the saved fit's format."""

    NONE = 0
    SPIKE = 1
    STUCK = 2
    COPY = 3


REASONS = np.array(["", "spike", "stuck sensor", "copy of another station"], dtype=object)  # by Fault


@dataclass(frozen=True, eq=False)
class PseudoValues:
    """Arrays (n,), which are zero for a result that is a Gaussian value as it stands.

    Attributes
    ----------
    offset : ndarray
        The pseudo-value less the result's number, on the working scale. For a fault, the pseudo-value itself.
    variance : ndarray
        Its noise.
    fault : ndarray of int
        A ``Fault``.
    witnessed : ndarray or None
        How far, from 0 to 1, other instruments confirm a wild value.
    """

    offset: np.ndarray
    variance: np.ndarray
    fault: np.ndarray
    witnessed: np.ndarray | None = None

    @classmethod
    def of(cls, variance: np.ndarray) -> "PseudoValues":
        """The results' own numbers, with this noise (n,)."""
        return cls(np.zeros(variance.size), variance, np.zeros(variance.size, dtype=np.int8))

    def for_maps(self) -> "PseudoValues":
        """With their weight given back to the witnessed values.

        A real event belongs on the map. It is no guide to the parameters of ordinary days, so the likelihood goes on
        weighing it down.
        """
        if self.witnessed is None:
            return self
        cleared = (self.fault != Fault.NONE) & (self.witnessed >= 0.5)
        kept = np.where(self.fault == Fault.NONE, 1 - self.witnessed, ~cleared)
        fault = np.where(cleared, Fault.NONE, self.fault).astype(np.int8)
        return replace(self, offset=kept * self.offset, variance=kept * self.variance, fault=fault, witnessed=None)
