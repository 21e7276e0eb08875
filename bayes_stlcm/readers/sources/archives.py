"""From a path, a list, a folder, a pattern or an archive to the bytes of each file. Nothing is extracted to disk."""

import glob
import gzip
import io
import os
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path, PurePath

from bayes_stlcm.errors import InputError
from bayes_stlcm.files import PathLike

MAX_FILES = 100_000
MAX_NESTING = 3


def local_file(source: PathLike) -> Path:
    """The path of an existing file on this computer."""
    path = Path(os.path.expanduser(source))
    if not os.path.isfile(path):
        reason = "it is a folder" if os.path.isdir(path) else "there is no such file"
        raise InputError(f"Cannot read {source}: {reason}. Give the path of a file on this computer.")
    return path


@contextmanager
def reading(path: PathLike, kind: str) -> Iterator[None]:
    """Report any failure of a format's library, whose exceptions do not tell a bad file from a fault of its own.

    Wrap only the library's calls, so that an error of this package is never put down to the file.
    """
    try:
        yield
    except (InputError, MemoryError, KeyboardInterrupt, SystemExit, GeneratorExit):
        raise
    except PermissionError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Close it elsewhere, or check its rights.") from error
    except BaseException as error:  # the panic of a library in Rust is no Exception
        reason = str(error).partition("\n")[0][:200]
        raise InputError(
            f"Cannot read {path} as {kind}: the library for that format failed ({type(error).__name__}: {reason}). "
            "If another program opens the file, save it anew from there; if none does, fetch it again."
        ) from error


def paths_of(sources: Sequence[PathLike]) -> list[Path]:
    """The files that paths, folders and patterns name, each once."""
    found: dict[str, Path] = {}
    for source in sources:
        name = os.path.expanduser(source)
        matches = [name] if os.path.exists(name) else sorted(glob.glob(name, recursive=True))
        files = [
            path
            for match in map(Path, matches)
            for path in (sorted(match.rglob("*")) if match.is_dir() else [match])
            if path.is_file() and (path is match or not _is_hidden(path.relative_to(match)))
        ]
        if not files:
            reason = "the folder is empty" if os.path.isdir(name) else "there is no such file"
            raise InputError(f"Cannot read {source}: {reason}. Give the path of a file on this computer.")
        found |= {os.path.realpath(path): path for path in files}
    return list(found.values())


def _is_hidden(path: PurePath) -> bool:
    return any(part.startswith((".", "~$", "__MACOSX")) and part != ".." for part in path.parts)


def is_workbook(names: Sequence[str]) -> bool:
    """Whether the members of a zip archive are those of an .xlsx or .ods file."""
    return "content.xml" in names or any(name.startswith("xl/") for name in names)


class Unpacker:
    """Gives the name and the bytes of each file, and refuses to unpack more than ``limit`` bytes in all."""

    def __init__(self, limit: int) -> None:
        self.limit, self.size, self.count = limit, 0, 0

    def files(self, path: Path) -> Iterator[tuple[str, bytes]]:
        """The file at ``path``, or those in it."""
        with reading(path, "a file"):
            self._spend(str(path), path.stat().st_size)
            raw = path.read_bytes()
        yield from self._unpacked(str(path), raw, 0)

    def _spend(self, name: str, size: int) -> None:
        self.size += size
        if self.size > self.limit or self.count > MAX_FILES:
            limit = f"{MAX_FILES:,} files" if self.count > MAX_FILES else f"{self.limit / 1e9:g} GB"
            raise InputError(f"With {name} the data pass {limit}, the limit. Keep the period and variables you need.")

    def _unpacked(self, name: str, raw: bytes, depth: int) -> Iterator[tuple[str, bytes]]:
        self.count += 1
        if depth > MAX_NESTING:
            raise InputError(f"{name} lies in more than {MAX_NESTING} archives, one within another. Unpack them.")
        if raw.startswith(b"\x1f\x8b"):
            self.size -= len(raw)
            yield from self._unpacked(name, self._gunzip(name, raw), depth + 1)
        elif raw.startswith(b"PK\3\4"):
            self.size -= len(raw)
            with reading(name, "a zip archive or a workbook"):
                archive = zipfile.ZipFile(io.BytesIO(raw))
            members = [m for m in archive.infolist() if not m.is_dir() and not _is_hidden(PurePath(m.filename))]
            self._spend(name, sum(member.file_size for member in archive.infolist()))
            if is_workbook(archive.namelist()):
                yield name, raw
                return
            for member in sorted(members, key=lambda member: member.filename):
                with reading(f"{member.filename} in {name}", "a member of an archive"), archive.open(member) as file:
                    inner = file.read(member.file_size)
                yield from self._unpacked(f"{name}/{member.filename}", inner, depth + 1)
        else:
            yield name, raw

    def _gunzip(self, name: str, raw: bytes) -> bytes:
        parts = []
        try:
            with gzip.open(io.BytesIO(raw)) as stream:
                while part := stream.read(1 << 24):
                    parts.append(part)
                    self._spend(name, len(part))
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"Cannot unpack {name} ({error}). It is damaged or cut short: fetch it again.") from error
        return b"".join(parts)
