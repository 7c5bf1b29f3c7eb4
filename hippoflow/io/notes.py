"""Warnings that stay short in a study of thousands."""

from collections.abc import Iterable


def some(names: Iterable[str], most: int = 10, separator: str = ", ") -> str:
    """Return the first few names, and how many more there are.

    >>> some("abcd", most=2)
    'a, b and 2 more'
    """
    names = list(names)
    return separator.join(names[:most]) + (f" and {len(names) - most} more" if names[most:] else "")


class Notes:
    """Gathers the cases of each kind of doubt, for one sentence a kind."""

    def __init__(self) -> None:
        self._cases: dict[tuple[str, str], dict[str, None]] = {}

    def add(self, sentence: str, case: str, separator: str = ", ") -> None:
        """The last `{}` in `sentence` stands for its cases."""
        self._cases.setdefault((sentence, separator), {})[case] = None

    def sentences(self) -> list[str]:
        return [
            some(cases, separator=separator).join(sentence.rsplit("{}", 1))
            for (sentence, separator), cases in self._cases.items()
        ]
