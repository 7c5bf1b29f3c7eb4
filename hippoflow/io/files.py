"""Files that appear whole or not at all, and their checksums."""

import hashlib
import os
import secrets
import shutil
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from hippoflow.errors import DataError, MissingInputError, OutputError

ABANDONED_AFTER_SECONDS = 24 * 3600
"""We cannot see whether a writer on another machine lives, so its files are judged by age."""

_LARGE_FOLDER, _LISTING_SECONDS = 500, 60
_listings: dict[Path, tuple[float, list[str]]] = {}


@contextmanager
def atomic_path(final: Path | str) -> Iterator[Path]:
    """Yield a hidden sibling of `final`, with its extension, and rename it on success.

    The sibling does not exist yet, and may be made a file or a folder. Missing parent folders are
    made. Siblings that a killed writer left for the same name are removed.
    """
    final = Path(final)
    family = f".tmp-{_short_hash(final.name)}-"
    extension = "".join(final.suffixes[-2:])[-16:]
    temporary = final.parent / (
        f"{family}{_machine()}-{os.getpid()}-{secrets.token_hex(4)}{extension}"
    )
    try:
        final.parent.mkdir(parents=True, exist_ok=True)
        for name in _temporary_names(final.parent):
            if name.startswith(family) and _is_abandoned(final.parent / name):
                _remove(final.parent / name)
        yield temporary
        temporary.replace(final)
    except OSError as error:
        raise _unwritable(final, error) from error
    finally:
        _remove(temporary)


def create_file(final: Path, content: bytes) -> bool:
    """Write a file that does not exist yet. False, and nothing is written, if it does."""
    temporary = final.with_name(f".new-{secrets.token_hex(8)}")
    try:
        final.parent.mkdir(parents=True, exist_ok=True)
        temporary.write_bytes(content)
        try:
            os.link(temporary, final)
        except FileExistsError:
            return False
        except OSError:  # FAT and some network drives have no links
            try:
                final.touch(exist_ok=False)
            except FileExistsError:
                return False
            temporary.replace(final)
    except OSError as error:
        raise _unwritable(final, error) from error
    finally:
        _remove(temporary)
    return True


def file_digest(path: Path | str) -> str:
    """Return the SHA-256 of a file's content, in hexadecimal."""
    with reading(Path(path)), open(path, "rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn the system's reasons for not reading `path` into errors with a remedy."""
    try:
        yield
    except (FileNotFoundError, NotADirectoryError) as error:
        raise missing(path) from error
    except IsADirectoryError as error:
        raise DataError(f"{path} is a folder. Give the path of a file.") from error
    except OSError as error:
        raise MissingInputError(
            f"{path} cannot be read ({error.strerror or error}). Check its permissions."
        ) from error


def missing(path: Path) -> MissingInputError:
    """Return the error for a path that leads nowhere."""
    if path.is_symlink():
        return MissingInputError(
            f"{path} is a link to a file that is not there. "
            "In a DataLad dataset, fetch it with `datalad get`."
        )
    return MissingInputError(f"{path} does not exist. Check the path.")


def _temporary_names(folder: Path) -> list[str]:
    """A large folder is listed once a minute, or filling it would take the square of its size."""
    when, names = _listings.get(folder, (0.0, None))
    if names is None or time.monotonic() - when > _LISTING_SECONDS:
        try:
            entries = os.listdir(folder)
        except PermissionError:  # a drop box: it can be written, but not read
            return []
        names = [name for name in entries if name.startswith(".tmp-")]
        if len(entries) > _LARGE_FOLDER:
            _listings[folder] = time.monotonic(), names
    return names


def _unwritable(path: Path, error: OSError) -> OutputError:
    return OutputError(
        f"{path} cannot be written ({error.strerror or error}). "
        "Check the folder's permissions and free space."
    )


def _short_hash(text: str) -> str:
    return hashlib.sha256(os.fsencode(text)).hexdigest()[:12]


def _machine() -> str:
    """Names the space in which our process id has a meaning: a host, or a container on it."""
    namespace = ""
    with suppress(OSError):
        namespace = os.readlink("/proc/self/ns/pid")
    return _short_hash(socket.gethostname() + namespace)


def _is_abandoned(sibling: Path) -> bool:
    import psutil

    try:
        machine, pid = sibling.name.split("-")[2:4]
        if time.time() - sibling.lstat().st_mtime > ABANDONED_AFTER_SECONDS:
            return True
        return machine == _machine() and psutil.Process(int(pid)).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
    except (OSError, ValueError, psutil.AccessDenied):
        return False


def _remove(path: Path) -> None:
    with suppress(OSError):
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink()
