"""A place for the caches of Numba, PyTensor, ArviZ and Matplotlib where the home folder is read-only."""

import configparser
import os
import secrets
import stat
import tempfile
from functools import cache
from pathlib import Path


def redirect_unwritable_caches() -> None:
    """Point each cache that could not be written to a temporary folder. A folder that the user chose stays.

    The libraries read these variables when they are imported, so this runs when the package is.
    """
    home = Path(os.path.expanduser("~"))
    if not _can_write(Path(os.environ.get("XDG_CACHE_HOME") or home / ".cache")):
        os.environ["XDG_CACHE_HOME"] = str(_spare_folder())  # ArviZ, and Numba on Linux
        if not _can_write(Path(__file__).parent):
            os.environ.setdefault("NUMBA_CACHE_DIR", str(_spare_folder() / "numba"))
    if not _can_write(Path(os.environ.get("XDG_CONFIG_HOME") or home / ".config") / "matplotlib"):
        os.environ.setdefault("MPLCONFIGDIR", str(_spare_folder() / "matplotlib"))
    if not _can_write(home / ".pytensor") and not _pytensor_has_a_folder():
        flags = [os.environ.get("PYTENSOR_FLAGS"), f"base_compiledir='{_spare_folder() / 'pytensor'}'"]
        os.environ["PYTENSOR_FLAGS"] = ",".join(filter(None, flags))


def try_writing(folder: Path) -> None:
    """Make and remove a file in ``folder``, or raise the system's error.

    On Windows ``tempfile`` takes a denial for a name in use, and tries two thousand million others.
    """
    probe = folder / f".{secrets.token_hex(8)}"
    os.close(os.open(probe, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o600))
    os.unlink(probe)


def _can_write(folder: Path) -> bool:
    """Whether ``folder`` takes a file, or could be made. Permissions do not tell: a disk may be mounted read-only."""
    existing = next((path for path in (folder, *folder.parents) if os.path.exists(path)), folder)
    try:
        try_writing(existing)
    except OSError:
        return False
    return True


def _pytensor_has_a_folder() -> bool:
    settings = configparser.RawConfigParser(strict=False)
    settings.read(map(os.path.expanduser, os.environ.get("PYTENSORRC", "~/.pytensorrc").split(os.pathsep)))
    return "base_compiledir" in os.environ.get("PYTENSOR_FLAGS", "") or settings.has_option("global", "base_compiledir")


@cache
def _spare_folder() -> Path:
    """The same folder in each run, to compile only once; but caches hold code, so never one that others can write."""
    if hasattr(os, "getuid"):
        folder = Path(tempfile.gettempdir(), f"bayes-stlcm-{os.getuid()}")
        try:
            folder.mkdir(mode=0o700)
            return folder
        except FileExistsError:
            found = folder.lstat()
            if stat.S_ISDIR(found.st_mode) and found.st_uid == os.getuid() and not found.st_mode & 0o077:
                return folder
    return Path(tempfile.mkdtemp(prefix="bayes-stlcm-"))
