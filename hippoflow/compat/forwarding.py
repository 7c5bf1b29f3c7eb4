"""Serve the names in `moved.py` from their old modules, whether or not those still exist."""

import sys
from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial, wraps
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import FunctionType, ModuleType
from typing import Any

from hippoflow.compat.moved import ARGUMENTS, MODULES, NAMES

_PACKAGE = "hippoflow."


def forward_moved_names() -> None:
    """Let the import system know of the old modules."""
    if _Finder not in sys.meta_path:
        sys.meta_path.insert(0, _Finder)


class _Finder:
    @staticmethod
    def find_spec(
        name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if not name.startswith(_PACKAGE) or name.removeprefix(_PACKAGE) not in MODULES:
            return None
        spec = PathFinder.find_spec(name, path)
        if spec is None or spec.origin is None:
            return ModuleSpec(name, _GoneLoader(name, ""))
        spec.loader = _ExtendingLoader(name, spec.origin)
        return spec


class _ExtendingLoader(SourceFileLoader):
    """For a module that is still there, but has lost some names."""

    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        vars(module)["__getattr__"] = partial(_find, module.__name__.removeprefix(_PACKAGE))


class _GoneLoader(_ExtendingLoader):
    def get_code(self, fullname: str) -> Any:
        return compile("", fullname, "exec")


@cache
def _find(old: str, name: str) -> Any:
    itself = vars(sys.modules[_PACKAGE + old])
    # The import system asks a package for its own submodules in this way too.
    submodule = "__path__" in itself and PathFinder.find_spec(name, itself["__path__"])
    if name == "__all__" or not (submodule or name.startswith("__")):
        homes = [itself, *(vars(import_module(_PACKAGE + new)) for new in MODULES[old].split())]
        if name == "__all__":
            public = {key for home in homes for key in home if not key.startswith("_")}
            return sorted(public | {before for before, now in NAMES.items() if now in public})
        for wanted in (name, NAMES.get(name)):
            for home in homes:
                if wanted in home:
                    return _with_old_arguments(home[wanted], ARGUMENTS.get(old, {}))
    raise AttributeError(f"module {_PACKAGE + old!r} has no attribute {name!r}")


def _with_old_arguments(value: Any, renamed: Mapping[str, str]) -> Callable[..., Any]:
    if not renamed or not isinstance(value, FunctionType):
        return value
    import inspect

    signature = inspect.signature(value)
    before = {now: old for old, now in renamed.items() if now in signature.parameters}
    if not before:
        return value

    @wraps(value)
    def forwarded(*arguments: Any, **keywords: Any) -> Any:
        return value(*arguments, **{renamed.get(key, key): one for key, one in keywords.items()})

    vars(forwarded)["__signature__"] = signature.replace(
        parameters=[
            one.replace(name=before.get(name, name)) for name, one in signature.parameters.items()
        ]
    )
    return forwarded
