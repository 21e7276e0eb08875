import csv
import errno
import json
import os
import signal
import subprocess
import sys

import pandas as pd
import pytest

from bayes_stlcm.errors import InputError
from bayes_stlcm.files import atomic_path, check_writable, write_csv, write_text


@pytest.fixture
def earlier(tmp_path):
    write_text("earlier", tmp_path / "out.csv")
    yield tmp_path / "out.csv"
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("out.csv", "earlier")]


def test_a_full_disk_leaves_earlier_output_whole(earlier, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match="out.csv: No space left"):
        write_csv(pd.DataFrame({"a": [1]}), earlier)


def test_an_interruption_leaves_earlier_output_whole(earlier):
    with pytest.raises(KeyboardInterrupt), atomic_path(earlier) as scratch:
        scratch.write_text("half")
        raise KeyboardInterrupt


HALF_A_SAVE = """
import sys
from bayes_stlcm.files import atomic_path
with atomic_path(sys.argv[1]) as scratch:
    scratch.write_text("half")
    print(scratch.name, flush=True)
    sys.stdin.read()
"""


@pytest.mark.skipif(os.name != "posix", reason="the signals are POSIX's")
@pytest.mark.parametrize("name", ["SIGTERM", "SIGKILL"])
def test_the_scratch_file_of_a_killed_save_goes_and_that_of_a_running_one_stays(earlier, name):
    number, pipes = getattr(signal, name), {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", HALF_A_SAVE, earlier], text=True, **pipes) as saving:
        scratch = earlier.with_name(saving.stdout.readline().strip())
        write_text("earlier", earlier)
        assert scratch.read_text() == "half"
        saving.send_signal(number)
        assert saving.wait() == -number
    if name == "SIGKILL":  # which no process can answer
        write_text("earlier", earlier)
    assert not scratch.exists() and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


def test_unwritable_paths_are_reported_at_once(earlier):
    for path in (earlier.parent, earlier / "below.csv"):
        with pytest.raises(InputError, match="Cannot write"):
            check_writable(path)


@pytest.mark.parametrize("kind", [object, "string", "category"])
def test_formulas_stay_text_and_numbers_stay_numbers(tmp_path, kind):
    formulas, plain = ["=1+1", "+A1", "-2+3", "@SUM(A1)", " =1", "\t=1"], ["-9.5", "-1,5e-3", "+4", "a=b"]
    table = pd.DataFrame({"=name": pd.Series(formulas + plain, dtype=kind), "value": -1.5})
    write_csv(table, tmp_path / "out.csv")
    with open(tmp_path / "out.csv", newline="") as file:
        names, values = zip(*csv.reader(file), strict=True)
    assert list(names) == ["'" + text for text in ["=name", *formulas]] + plain
    assert set(values[1:]) == {"-1.5"}
    assert table.iloc[0, 0] == "=1+1"


@pytest.mark.skipif(os.name != "posix", reason="modes and links are POSIX's")
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_saving_over_a_file_keeps_its_mode_and_a_link_to_it(tmp_path, mode):
    target, link = tmp_path / "archive" / "fit.txt", tmp_path / "latest.txt"
    write_text("earlier", target)
    target.chmod(mode)
    link.symlink_to("archive/fit.txt")
    write_text("later", link)
    assert link.is_symlink() and target.read_text() == "later"
    assert target.stat().st_mode & 0o777 == mode


@pytest.mark.skipif(os.name != "posix", reason="pipes and links are POSIX's")
def test_a_pipe_or_a_loop_of_links_is_not_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "loop").symlink_to("loop")
    for name in ("pipe", "loop"):
        with pytest.raises(InputError, match=f"Cannot write.*a {name}"):
            write_text("text", tmp_path / name)
    assert (tmp_path / "pipe").is_fifo() and (tmp_path / "loop").is_symlink()


def test_a_tables_metadata_describe_its_columns(tmp_path):
    hours = pd.date_range("2021-01-01", periods=2, freq="h")
    table = pd.DataFrame(
        {
            "PM2.5 (µg)": [1.5, None],
            "_n": [1, 2],
            "site": ["a", "b"],
            "day": hours.normalize(),
            "time": hours.tz_localize("UTC"),
        }
    )
    write_csv(table, tmp_path / "a.csv", {"stlcm_version": "1"})
    columns = json.loads((tmp_path / "a.csv-metadata.json").read_text())["tableSchema"]["columns"]
    assert [column["titles"] for column in columns] == list(pd.read_csv(tmp_path / "a.csv"))
    assert [column["name"] for column in columns[:3]] == ["PM2%2E5%20%28%C2%B5g%29", "%5Fn", "site"]
    instant = {"base": "datetime", "format": "yyyy-MM-dd HH:mm:ssxxx"}
    assert [column["datatype"] for column in columns] == ["number", "integer", "string", "date", instant]
