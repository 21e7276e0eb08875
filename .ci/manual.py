"""Run the demo, the code of the README and the manual, and the notebooks, each in a scratch folder.

figures.py then checks their numbers, and a numerical RuntimeWarning fails them.
With --save, the notebooks are rewritten with their new output.
"""

import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nbformat
from nbclient import NotebookClient

ROOT = Path(__file__).resolve().parents[1]
DEMO = "stlcm-demo"
WRITE_THEIR_DATA = {"depth.md"}  # pages whose commands read what their Python has written
FIGURES = f"__import__('runpy').run_path({str(ROOT / '.ci' / 'figures.py')!r})"  # code that gives that file's names
# Two run at a time. More threads for BLAS would only wait for each other.
ENVIRONMENT = os.environ | {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "PYTHONWARNINGS": "error::RuntimeWarning",
}


def python(arguments, folder, **variables):
    """All that it printed."""
    environment = ENVIRONMENT | {"MPLBACKEND": "Agg", "PYTHONUTF8": "1"} | variables
    command = [sys.executable, *arguments]
    done = subprocess.run(command, cwd=folder, capture_output=True, encoding="utf-8", env=environment)
    if done.returncode:
        raise RuntimeError(done.stderr[-3000:])
    return done.stdout + done.stderr


def blocks(page, language):
    return "\n".join(re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S))


def needs_demo(path):
    return path.suffix == ".md" and f"{DEMO}/" in blocks(path, "python")


def needs_real_data(path):
    return path.suffix == ".ipynb" and "STLCM_DATA" in path.read_text(encoding="utf-8")


def checking(path):
    """The code that checks the variables which a page or a notebook has left."""
    return f"{FIGURES}['check']({path.name!r}, globals())"


def run_demo(scratch):
    # ArviZ 0 gives its notice once a day, and keeps the date in the user's cache.
    printed = python(["-m", "bayes_stlcm", "demo"], scratch, XDG_CACHE_HOME=str(Path(scratch, "cache")))
    python(["-c", f"{FIGURES}['demo']({DEMO!r}, {printed!r})"], scratch)


def run_commands(page, folder):
    for command in re.findall(r"^stlcm (?!demo)(.*)", blocks(page, "sh"), re.M):
        python(["-m", "bayes_stlcm", *shlex.split(command, comments=True)], folder)


def run_page(page, folder, demo):
    if needs_demo(page):
        demo.result()
        shutil.copytree(folder.parent / DEMO, folder / DEMO)
        run_commands(page, folder)
    python(["-c", f"{blocks(page, 'python')}\n{checking(page)}"], folder)
    if page.name in WRITE_THEIR_DATA:
        run_commands(page, folder)


def run_notebook(path, folder):
    notebook = nbformat.read(path, as_version=4)
    notebook.cells.append(nbformat.v4.new_code_cell(checking(path)))
    # Without its own backend, a notebook would store no figures.
    environment = {name: value for name, value in ENVIRONMENT.items() if name != "MPLBACKEND"}
    client = NotebookClient(notebook, timeout=900, record_timing=False, resources={"metadata": {"path": folder}})
    client.execute(env=environment)
    if "--save" in sys.argv:
        notebook.cells.pop()
        for cell in notebook.cells:
            if cell.cell_type == "code":  # warnings and logs hold this machine's paths
                cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
        nbformat.write(notebook, path)


def run(path, scratch, demo):
    if needs_real_data(path) and "STLCM_DATA" not in os.environ:
        return f"{path.name}: skipped, as STLCM_DATA names no folder of real data"
    folder, start = Path(tempfile.mkdtemp(dir=scratch)), time.monotonic()
    try:
        if path.suffix == ".ipynb":
            run_notebook(path, folder)
        else:
            run_page(path, folder, demo)
    except Exception as error:
        raise RuntimeError(f"{path.name} failed:\n{error}") from None
    return f"{path.name}: ran in {time.monotonic() - start:.0f} s"


if __name__ == "__main__":
    named = [Path(argument).resolve() for argument in sys.argv[1:] if argument != "--save"]
    pages = sorted(page for page in ROOT.glob("docs/**/*.md") if blocks(page, "python"))
    paths = sorted(named or [*sorted(ROOT.glob("notebooks/*.ipynb")), ROOT / "README.md", *pages], key=needs_demo)
    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor(2) as pool:
        demo = pool.submit(run_demo, scratch) if any(map(needs_demo, paths)) else None
        for line in pool.map(lambda path: run(path, scratch, demo), paths):
            print(line, flush=True)
