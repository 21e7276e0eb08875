"""The package on other people's machines: its declarations, a read-only home and limits on memory."""

import ast
import os
import re
import subprocess
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

import psutil
import pytest

import bayes_stlcm as st
from bayes_stlcm import memory
from bayes_stlcm.errors import require_memory

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
posix = pytest.mark.skipif(os.name != "posix", reason="the folders are those of Linux and macOS")


def canonical(requirement):
    return re.match(r"[\w.-]+", requirement)[0].lower().replace("_", "-")


def test_every_import_is_declared():
    declared = set(map(canonical, PROJECT["dependencies"] + PROJECT["optional-dependencies"]["dask"]))
    imported = set()
    for path in (ROOT / "bayes_stlcm").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                imported |= {alias.name.partition(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                imported.add(node.module.partition(".")[0])
    providers = packages_distributions()
    outside = imported - sys.stdlib_module_names - {"bayes_stlcm"}
    assert [name for name in outside if not declared & set(map(canonical, providers.get(name, [name])))] == []


def test_the_version_is_one():
    assert PROJECT["version"] == st.__version__
    assert f"\nversion: {st.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")


def without_a_home(tmp_path, code, **variables):
    """The lines that ``code`` prints with a home folder that not even root can make."""
    (tmp_path / "file").touch()
    kept = {name: value for name, value in os.environ.items() if not re.match("XDG_|NUMBA_|PYTENSOR|MPLCONF", name)}
    variables = kept | {"HOME": str(tmp_path / "file" / "home"), "TMPDIR": str(tmp_path)} | variables
    done = subprocess.run([sys.executable, "-c", code], env=variables, cwd=ROOT, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout.splitlines()


@posix
def test_caches_leave_a_home_that_cannot_be_written(tmp_path):
    code = (
        "import bayes_stlcm, pytensor, matplotlib as m; print(pytensor.config.compiledir, m.get_configdir(), sep='\\n')"
    )
    spare = tmp_path.resolve() / f"bayes-stlcm-{os.getuid()}"
    folders = without_a_home(tmp_path, code, PYTENSOR_FLAGS="cxx=")
    assert [Path(folder).is_relative_to(spare) for folder in folders] == [True, True]
    assert spare.stat().st_mode & 0o777 == 0o700


@posix
def test_a_chosen_cache_stays_and_a_shared_folder_is_not_trusted(tmp_path):
    shared = tmp_path / f"bayes-stlcm-{os.getuid()}"
    shared.mkdir()
    shared.chmod(0o777)
    code = "import os, bayes_stlcm; print(os.environ['PYTENSOR_FLAGS']); print(os.environ['XDG_CACHE_HOME'])"
    flags, cache = without_a_home(tmp_path, code, PYTENSOR_FLAGS="base_compiledir=chosen")
    assert flags == "base_compiledir=chosen"
    assert Path(cache).parent == tmp_path and Path(cache) != shared


@pytest.mark.skipif(not hasattr(psutil, "RLIMIT_AS"), reason="this system has no ulimit -v")
def test_the_memory_guard_heeds_ulimit():
    process = psutil.Process()
    before = process.rlimit(psutil.RLIMIT_AS)
    process.rlimit(psutil.RLIMIT_AS, (process.memory_info().vms + 200_000_000, before[1]))
    try:
        require_memory(1e8, "A small job", "")
        with pytest.raises(st.InputError, match="0.3 GB of memory, and 0.2 GB are free"):
            require_memory(3e8, "A large job", "")
    finally:
        process.rlimit(psutil.RLIMIT_AS, before)


@pytest.mark.parametrize(
    ("membership", "top", "files", "unlimited"),
    [
        ("0::/job/step", "", ("memory.max", "memory.current", "inactive_file"), "max"),
        (
            "4:memory:/job/step",
            "memory",
            ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
            2**63,
        ),
    ],
)
def test_the_memory_guard_heeds_the_limit_of_a_group_above(tmp_path, monkeypatch, membership, top, files, unlimited):
    (tmp_path / "cgroup").write_text(f"5:cpu,cpuacct:/other\n{membership}\n")
    for group, limit in (("job", 9000), ("job/step", unlimited)):
        folder = tmp_path / top / group
        folder.mkdir(parents=True)
        (folder / files[0]).write_text(f"{limit}\n")
        (folder / files[1]).write_text("5000\n")
        (folder / "memory.stat").write_text(f"anon 4700\n{files[2]} 300\n")
    monkeypatch.setattr(memory, "MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(memory, "CONTROL_GROUPS", tmp_path)
    assert memory.free_memory() == 9000 - 5000 + 300
