"""Layout files of every released format read their tables as they did. Never write these fixtures again.

In each folder, NAME.toml is a layout as that format's release wrote it, NAME.txt its table, and NAME.csv what was read.
"""

from pathlib import Path

import pandas as pd
import pytest

import bayes_stlcm as st

LAYOUTS = sorted(Path(__file__).parent.glob("format_*/*.toml"))


@pytest.mark.filterwarnings("ignore::bayes_stlcm.readers.table.DataWarning")
@pytest.mark.parametrize("layout", LAYOUTS, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_released_layout_reads_as_it_did(layout):
    stations = layout.with_name("stations.csv") if "[stations]" in layout.read_text(encoding="utf-8") else None
    data = st.read_data(layout.with_suffix(".txt"), stations=stations, layout=layout)
    results, side = data.joined()
    found = results.to_frame().assign(side=side, unit=lambda table: table["variable"].map(data.units))
    expected = pd.read_csv(layout.with_suffix(".csv"), parse_dates=[data.frame.time])
    pd.testing.assert_frame_equal(found.astype(object), expected.astype(object), check_dtype=False, rtol=1e-12)
