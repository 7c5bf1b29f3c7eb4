"""Errors that users can act on. Each is one line, and carries the exit code of the contract."""


class HippoflowError(Exception):
    """A failure whose message names the file, the cause and the remedy."""

    exit_code = 1


class NotBidsError(HippoflowError):
    """The input folder is not a BIDS dataset."""

    exit_code = 16


class NoScanError(HippoflowError):
    """The filters chose no scan."""

    exit_code = 18


class UsageError(HippoflowError):
    """An option or parameter is wrong."""

    exit_code = 64


class DataError(HippoflowError):
    """A file exists, but its content cannot be used."""

    exit_code = 65


class MissingInputError(HippoflowError):
    """A file, folder or program does not exist."""

    exit_code = 66


class OutputError(HippoflowError):
    """The output or work folder cannot be written."""

    exit_code = 73
