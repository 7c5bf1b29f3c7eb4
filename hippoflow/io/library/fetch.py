"""Downloading the open atlases. Nothing else in hippoflow uses the network."""

from pathlib import Path

from hippoflow.errors import DataError, MissingInputError
from hippoflow.io.files import atomic_path, reading

DECATHLON_URL = "https://msd-for-monai.s3-us-west-2.amazonaws.com/Task04_Hippocampus.tar"
DECATHLON_MD5 = "9d24dba78a72977dbd1d2e110310f31b"
TIMEOUT_SECONDS = 60


def fetch_decathlon(
    folder: Path | str, *, url: str = DECATHLON_URL, md5: str = DECATHLON_MD5
) -> Path:
    """Download and verify the Decathlon's hippocampus tar, unless `folder` has it, and return its path."""
    import pooch
    import requests

    archive = Path(folder) / "Task04_Hippocampus.tar"
    with reading(archive):
        if archive.is_file() and pooch.file_hash(str(archive), "md5") == md5.lower():
            return archive
    with atomic_path(archive) as temporary:
        try:
            pooch.HTTPDownloader(timeout=TIMEOUT_SECONDS)(url, str(temporary), None)
        except requests.RequestException as error:
            if error.response is not None:
                cause = f"the server answered {error.response.status_code}"
            elif isinstance(error, requests.ConnectionError | requests.Timeout):
                cause = "the connection failed"
            else:
                cause = "the transfer broke off"
            raise MissingInputError(
                f"{url} could not be downloaded ({cause}). Try again, or download it elsewhere "
                "and give the tar to `hippoflow library build`."
            ) from error
        received = pooch.file_hash(str(temporary), "md5")
        if received != md5.lower():
            raise DataError(
                f"{url} gave a file whose MD5 is {received}, not {md5}, so it was discarded. "
                "Try again; a proxy may have answered in the server's place."
            )
    return archive
