"""Reading a file within the size limit, and writing one so that a failure loses nothing."""

import gzip
import os
import secrets
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from astroqso import limits
from astroqso.errors import InputError

_GZIP = b"\x1f\x8b"
_ARCHIVES = {
    b"PK\x03\x04": "zip archive or a spreadsheet",
    b"BZh9": "bzip2 file",
    b"\xfd7zXZ": "xz file",
}
_CHUNK = 1 << 20


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    """Return a file's content, unpacked if it is gzipped, whatever its name."""
    path = expanded(path)
    limit = limits.MAX_UNPACKED_BYTES
    too_large = InputError(f"{path} holds more than {limit} bytes, which is the limit.")
    chunks, size = [], 0
    try:
        if path.stat().st_size > limit:
            raise too_large
        with path.open("rb") as file:
            stream = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(_GZIP) else file
            while chunk := stream.read(_CHUNK):
                size += len(chunk)
                if size > limit:
                    raise too_large
                chunks.append(chunk)
    except FileNotFoundError:
        raise InputError(f"The file {path} does not exist.") from None
    except IsADirectoryError:
        raise InputError(f"{path} is a folder, not a file.") from None
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{path} is a damaged or incomplete gzip file: {error}.") from None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    content = b"".join(chunks)
    for signature, kind in _ARCHIVES.items():
        if content.startswith(signature):
            raise InputError(f"{path} is a {kind}. Unpack it, or save it as plain text.")
    return content


@contextmanager
def atomic_write(path: str | os.PathLike[str], overwrite: bool = False) -> Iterator[Path]:
    """Yield a temporary path to write to, and move that file into place if all went well.

    Parameters
    ----------
    path : path-like
        The file to make. Missing folders are made too.
    overwrite : bool
        Whether a file that is already there may be replaced.

    Yields
    ------
    pathlib.Path
        A name beside `path`, with the same suffixes, at which no file exists yet.
    """
    path = expanded(path)
    temporary = path.parent / f".{secrets.token_hex(4)}-{path.name[-100:]}"
    try:
        _check_target(path, overwrite)
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield temporary
            # Writing takes time, in which another run may have made the file.
            _check_target(path, overwrite)
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from error


def expanded(path: str | os.PathLike[str]) -> Path:
    """Return a path with the home folder in place of a leading tilde."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the name of a file, not {type(path).__name__}.")
    if "\0" in os.fspath(path):
        raise InputError(f"{os.fspath(path)!r} is not a possible name for a file.")
    # Path.expanduser raises for a name that merely starts with a tilde.
    return Path(os.path.expanduser(path))  # noqa: PTH111


def _check_target(path: Path, overwrite: bool) -> None:
    if path.is_dir():
        raise InputError(f"Cannot write {path}: it is a folder.")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists. Replace it with --overwrite (in Python, overwrite=True).")
