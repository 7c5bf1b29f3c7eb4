"""Keep Nipype and Pydra from asking the network for their latest versions.

Each asks once in a process, even while it is being imported, and notes the answer on a class. That
note is written as soon as the class exists, which needs neither an import nor an environment
variable.
"""

import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType

_CLASSES = {"nipype.interfaces.base.core": "BaseInterface", "pydra.engine.core": "TaskBase"}


def turn_off_telemetry() -> None:
    """Stop Nipype and Pydra from asking for their latest versions, whenever they are imported."""
    for name in _CLASSES.keys() & sys.modules.keys():
        _note_as_asked(sys.modules[name])
    if _Finder not in sys.meta_path:
        sys.meta_path.insert(0, _Finder)


def _note_as_asked(module: ModuleType) -> None:
    if kind := getattr(module, _CLASSES[module.__name__], None):
        kind._etelemetry_version_data = "n/a"


class _Finder:
    @staticmethod
    def find_spec(
        name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path) if name in _CLASSES else None
        if spec and isinstance(spec.loader, SourceFileLoader):
            spec.loader = _Loader(name, spec.loader.path)
        return spec


class _Loader(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        _note_as_asked(module)
