"""Unpacking a user's tar, with nothing written outside the folder made for it."""

import gzip
import lzma
import shutil
import tarfile
import zlib
from pathlib import Path, PurePosixPath

from hippoflow.errors import DataError, OutputError
from hippoflow.io.files import atomic_path, file_digest

TAR_EXTENSIONS = (".tar", ".tar.gz", ".tgz", ".tar.bz2", ".tar.xz")


def unpack(archive: Path, scratch: Path) -> Path:
    """Unpack an archive's plain files into a folder under `scratch`, which equal archives share."""
    folder = scratch / f"source-{file_digest(archive)[:16]}"
    if folder.is_dir():
        return folder
    try:
        with atomic_path(folder) as temporary:
            temporary.mkdir()
            _extract(archive, temporary)
    except OutputError:
        if not folder.is_dir():  # Otherwise another process finished the same work first.
            raise
    return folder


def _extract(archive: Path, folder: Path) -> None:
    try:
        with tarfile.open(archive) as tar:
            for member in tar:
                name = PurePosixPath(member.name)
                if name.is_absolute() or ".." in name.parts:
                    raise DataError(
                        f"{archive} has an entry that leads out of its folder ({member.name!r}). "
                        "Pack the dataset again from its own folder."
                    )
                if not member.isfile() or name.name.startswith("._") or "__MACOSX" in name.parts:
                    continue
                if member.size > shutil.disk_usage(folder).free:
                    raise OutputError(
                        f"{archive} does not fit in {folder.parent}. Choose a larger work folder."
                    )
                target = folder / name
                target.parent.mkdir(parents=True, exist_ok=True)
                content = tar.extractfile(member)
                assert content is not None
                with open(target, "wb") as stream:
                    shutil.copyfileobj(content, stream)
    except (tarfile.TarError, EOFError, gzip.BadGzipFile, zlib.error, lzma.LZMAError) as error:
        raise DataError(f"{archive} is truncated or not a tar file. Fetch it again.") from error
