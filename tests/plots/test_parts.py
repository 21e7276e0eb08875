import pytest

import bayes_stlcm as st


def test_a_basics_part_is_named_and_is_not_set_beside_measurements(classical_fit):
    part = classical_fit.predict(st.grid(classical_fit.data, ["2006-11-02 03:00"], shape=(4, 4)), basics=[2])
    ax = st.plots.map(part, "NO2", data=classical_fit)
    assert ax.figure.axes[-1].get_ylabel().startswith("NO2, basic 2: mean")
    with pytest.raises(st.InputError, match="No station measures a basic's part"):
        st.plots.map(part, "NO2", data=classical_fit, measured=True)
