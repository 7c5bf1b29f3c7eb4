"""A list of files, one on each line, as `find` or a Windows editor writes it."""

import codecs
import os
import sys
from pathlib import Path

from hippoflow.errors import DataError
from hippoflow.io.files import reading
from hippoflow.io.library.listings import listed_path


def read_file_list(path: Path) -> list[Path]:
    """Read the paths in a text file, or on standard input for `-`, but for lines that start with #.

    A relative path starts from the current folder or from the list's own, wherever the file is.
    """
    with reading(path):
        raw = sys.stdin.buffer.read() if str(path) == "-" else path.read_bytes()
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        raw = raw.decode("utf-16", errors="replace").encode()
    if b"\0" in raw:
        raise DataError(f"{path} is not a text file. Give a list with one path on each line.")
    lines = [os.fsdecode(line.strip()) for line in raw.removeprefix(codecs.BOM_UTF8).splitlines()]
    files = [_listed(path, line) for line in lines if line and not line.startswith("#")]
    if not files:
        raise DataError(f"{path} lists no file. Put one path on each line.")
    return files


def _listed(path: Path, line: str) -> Path:
    here, beside = listed_path(Path(), line), listed_path(path.parent, line)
    if not os.path.lexists(beside):
        return here
    if os.path.lexists(here) and here.resolve() != beside.resolve():
        raise DataError(f"{path} lists {line}, which could be {here} or {beside}. Give full paths.")
    return beside
