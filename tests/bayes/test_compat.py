import numpy as np
import pytest

from bayes_stlcm.bayes.compat import arviz, pareto_smoothed
from bayes_stlcm.errors import InputError

LOG_WEIGHTS = 0.3 * np.random.default_rng(0).standard_normal(1000)


def test_light_weights_come_back_as_they_were():
    weights, _ = pareto_smoothed(LOG_WEIGHTS)
    np.testing.assert_allclose(weights, np.exp(LOG_WEIGHTS) / np.exp(LOG_WEIGHTS).sum(), rtol=0.15)


def test_an_arviz_that_has_changed_the_sign_is_refused(monkeypatch):
    owner = arviz()
    if not owner.__version__.startswith("0."):
        from arviz_stats.base import array_stats as owner
    psislw = owner.psislw
    monkeypatch.setattr(owner, "psislw", lambda log_weights: psislw(-log_weights))
    with pytest.raises(InputError, match="another sign"):
        pareto_smoothed(LOG_WEIGHTS)
