"""Names that are not ASCII, between a file system's bytes and the text that a person reads."""

import os
import re
import unicodedata
from contextlib import suppress

_UNDECODED = re.compile("[\udc80-\udcff]+")


def readable(name: object) -> str:
    r"""Return a name as text, with each accent joined to its letter.

    Bytes that the locale could not decode are read as UTF-8, or else as Windows-1252.

    >>> readable("Zo\udcc3\udcab"), readable("Zo\udceb"), readable("Zoe\u0308")
    ('Zoë', 'Zoë', 'Zoë')
    """

    def decoded(run: re.Match[str]) -> str:
        raw = run[0].encode("ascii", "surrogateescape")
        with suppress(UnicodeDecodeError):
            return raw.decode("utf-8")
        return raw.decode("cp1252", errors="replace")

    return unicodedata.normalize("NFC", _UNDECODED.sub(decoded, str(name)))


def as_text(text: str, errors: str = "backslashreplace") -> str:
    r"""Spell a name for writing, the same in every locale. Unlike `readable`, it keeps two apart.

    >>> as_text("Zo\udcc3\udcab"), as_text("Zo\udceb")
    ('Zoë', 'Zo\\xeb')
    """
    with suppress(UnicodeEncodeError):  # far quicker than a search, on a whole page
        text.encode()
        return text
    return _UNDECODED.sub(
        lambda run: run[0].encode("ascii", "surrogateescape").decode(errors=errors), text
    )


def disk_spellings(text: str) -> list[str]:
    """Return the names that a typed path may have on disk, the likeliest first.

    macOS stores an accent apart from its letter, old disks hold Windows-1252, and the locale may
    know neither.
    """
    forms = (text, unicodedata.normalize("NFC", text), unicodedata.normalize("NFD", text))
    spellings = []
    for encoding in ("utf-8", "cp1252"):
        for form in forms:
            with suppress(UnicodeError):
                spellings.append(os.fsdecode(form.encode(encoding, "surrogateescape")))
    return list(dict.fromkeys(spellings)) or [ascii(text)]


def as_listed(name: str) -> str:
    """Return a stored file name as this process would list it, in whatever locale it was stored."""
    try:
        return os.fsdecode(os.fsencode(name))
    except UnicodeEncodeError:
        return os.fsdecode(name.encode(errors="surrogateescape"))
