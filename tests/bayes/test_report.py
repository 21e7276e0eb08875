import numpy as np
import pytest

from bayes_stlcm.bayes.sampling.diagnostics import Convergence, Monitor, convergence_of
from bayes_stlcm.bayes.sampling.report import Outcome, map_error, notes_of, warnings_of
from bayes_stlcm.bayes.sampling.sensitivity import _without_stations

GOOD = Convergence(1.0, 500, 500, ())


@pytest.mark.parametrize(
    ("fault", "cure"),
    [
        ({"divergences": 3}, "target_accept"),
        ({"convergence": GOOD._replace(r_hat=1.02)}, "more draws"),
        ({"convergence": GOOD._replace(ess=90)}, "more draws"),
        ({"convergence": GOOD._replace(ess_tail=399)}, "more draws"),
        ({"k_hat": 0.8}, "chains"),
        ({"ess": 90}, "more draws"),
    ],
)
def test_each_fault_has_a_warning_with_a_cure(fault, cure):
    sound = Outcome("", GOOD, divergences=0)
    assert warnings_of(sound, None) == []
    (warning,) = warnings_of(sound._replace(**fault), 0.02)
    assert cure in warning and "maps are not affected" in warning
    assert "maps may be off" in warnings_of(sound._replace(**fault), 0.3)[0]


def test_a_quick_fit_warns_only_if_the_maps_may_be_off():
    quick = Outcome("", rough=True)
    assert warnings_of(quick, map_error(quick, 0.04, 0)) == []
    assert "maps may be off" in warnings_of(quick, map_error(quick, 0.3, 0))[0]
    assert "maps may be off" in warnings_of(quick, map_error(quick, 0.01, 0.05))[0]
    assert "intervals are rough" in notes_of(quick, 0)[0]


def test_a_variable_that_is_short_in_its_tails_alone_is_named():
    rng = np.random.default_rng(0)
    sound, sticky = rng.standard_normal((2, 2, 2000))
    for chain in sticky:  # the lowest twentieth comes in four long runs
        order = np.argsort(chain)
        low, rest = chain[order[:100]], rng.permutation(chain[order[100:]])
        chain[:] = np.hstack([low.reshape(4, 25), rest.reshape(4, -1)]).ravel()
    found = convergence_of({"sound": sound, "sticky": sticky, "fixed": np.ones((2, 2000))})
    assert found.ess_tail < 400 and not found.enough
    assert found.short == ("sticky",)


def test_the_monitor_passes_chains_only_on_all_quantities():
    x = np.random.default_rng(0).standard_normal((2, 1000, 30))
    monitor = Monitor(lambda x: {f"v{i}": x[..., i] for i in range(30)})
    assert monitor.judge(x, thoroughly=False).enough
    unwatched = np.setdiff1d(np.arange(30), monitor._watched)[0]
    x[0, :, unwatched] += 1
    assert monitor.judge(x, thoroughly=False).short == (f"v{unwatched}",)


def test_the_errors_without_a_station_are_those_of_plain_cokriging():
    rng = np.random.default_rng(0)
    K, y, site = np.cov(rng.normal(size=(9, 30))), rng.normal(size=9), np.arange(9) % 3
    errors, variances = _without_stations(K, y, site)
    held, rest = site == 1, site != 1
    weights = np.linalg.solve(K[rest][:, rest], K[rest][:, held])
    assert errors[held] == pytest.approx(y[held] - y[rest] @ weights)
    assert variances[held] == pytest.approx(np.diag(K[held][:, held] - K[held][:, rest] @ weights))
