"""The two kinds of interface: a cached ``Stage``, and the ``Writer`` that ends a job."""

import logging
import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

from nipype.interfaces import base as nipype_base
from nipype.interfaces.base import (
    BaseInterfaceInputSpec,
    Directory,
    SimpleInterface,
    TraitedSpec,
    isdefined,
    traits,
)

from hippoflow import interfaces, io, nodes
from hippoflow.errors import DataError
from hippoflow.interfaces.isolation import isolated
from hippoflow.io.images.imagefile import image_files
from hippoflow.io.library.manifest import open_library
from hippoflow.io.store.cache import Cache, cache_key, content_digest
from hippoflow.io.store.code_keys import code_key
from hippoflow.io.store.codec import encode

# What later nodes are given in place of the file of an optional stage that failed.
DROPPED = ""

logger = logging.getLogger("nipype.interface")


def stage_code() -> str:
    """Return the digest of all that a stage can run. The reports and commands are not part of it."""
    return code_key(nodes, io, interfaces)


class File(nipype_base.File):
    """A file input that may be ``DROPPED``, which Nipype's own trait would turn into ".".

    Paths are made absolute. Leave ``exists`` unset: a stage names a missing file in one line.
    """

    def validate(self, objekt: Any, name: str, value: Any, return_pathlike: bool = False) -> str:
        if value == DROPPED:
            return DROPPED
        return os.path.abspath(super().validate(objekt, name, value))


class StageInputSpec(BaseInterfaceInputSpec):
    cache_dir = Directory(nohash=True, desc="where results are kept (default: the node's folder)")
    parameters = traits.Dict(usedefault=True, desc="the stage's parameters, JSON-able")
    stamp = traits.Str(desc="set by the stage, so that Nipype's own hash sees what the key sees")


class StageOutputSpec(TraitedSpec):
    out_file = traits.Str(desc="the bundle of results; empty if an optional stage failed")


class WriterOutputSpec(TraitedSpec):
    out_files = traits.List(traits.Str, desc="the files that were written")


class _Interface(SimpleInterface):
    #: Slow imports, which a run makes once, before its workers fork.
    preload: tuple[str, ...] = ()
    #: Core-seconds that another process spent on the result.
    seconds_elsewhere = 0.0

    def warm_up(self) -> None:
        """Load what every worker will need. A run calls this once, before its workers fork."""


class Stage(_Interface):
    """A step whose result is a bundle, cached by its code and the content of its inputs.

    Subclasses set ``input_spec`` and ``stage``, and implement ``result``.
    """

    input_spec = StageInputSpec
    output_spec = StageOutputSpec

    #: The name of the stage's folder in the cache.
    stage: ClassVar[str]
    #: For a subclass outside hippoflow: raise it when its code changes.
    version: ClassVar[int] = 1
    compress: ClassVar[bool] = False
    #: Whether later nodes run, given ``DROPPED``, when this one fails. A graph may set it.
    optional: bool = False

    def __init__(self, **inputs: Any) -> None:
        super().__init__(**inputs)
        library = open_library(inputs["library"]).checksum if "library" in inputs else ""
        self.inputs.stamp = f"{self.version} {stage_code()} {library}"

    def result(self) -> Any:
        """The dataclass that the bundle holds."""
        raise NotImplementedError

    def compute(self) -> dict[str, Any]:
        """The arrays and JSON-able values of the bundle."""
        return encode(self.result())

    def key_inputs(self) -> dict[str, Any]:
        """What the result depends on: each defined input but the ``nohash`` ones."""
        keyed = {}
        for name, value in self.inputs.get_traitsfree().items():
            trait = self.inputs.trait(name)
            if not trait.nohash and name != "stamp":
                keyed[name] = _digests(value) if _holds_files(trait) else value
        return keyed

    def key(self) -> str:
        self._check_mandatory_inputs()
        return cache_key(
            {"stage": self.stage, "code": [self.version, stage_code()], "of": self.key_inputs()}
        )

    def cached(self) -> Path | None:
        """The bundle, if the cache holds a sound one."""
        return self._cache().find(self.stage, self.key())

    def fetch(self) -> Path:
        """The bundle, computed unless it is cached. Raises even for an optional stage."""
        return self._fetch(self.compute)

    def _fetch(self, compute: Callable[[], dict[str, Any]]) -> Path:
        cache, key = self._cache(), self.key()
        if found := cache.find(self.stage, key):
            return found
        values = compute()
        if self.key() != key:
            raise DataError(
                f"An input of the {self.stage} stage changed while it was being read. Run again."
            )
        return cache.store(self.stage, key, values, compress=self.compress)

    @property
    def always_run(self) -> bool:
        """Overrule Nipype's timestamps where there is a cache, or a failure to try again."""
        return self.optional or bool(isdefined(self.inputs.cache_dir))

    def _cache(self) -> Cache:
        folder = self.inputs.cache_dir
        return Cache(Path(folder).absolute() if isdefined(folder) else Path.cwd())

    def _run_interface(self, runtime: Any) -> Any:
        """Only Nipype's own plugins come this way, and they set no limit on threads."""
        try:
            self._results["out_file"] = str(self._fetch(partial(isolated, self.compute)))
        except Exception:
            if not self.optional:
                raise
            logger.warning("Going on without this %s node.", self.stage, exc_info=True)
            self._results["out_file"] = DROPPED
        return runtime


class Writer(_Interface):
    """The uncached last node of a job. Subclasses set ``input_spec`` and implement ``write``."""

    input_spec = BaseInterfaceInputSpec
    output_spec = WriterOutputSpec
    _always_run = True

    #: Set by ``write`` when the outputs lack something that the next run should try again.
    incomplete = False

    def write(self) -> list[Path]:
        """Write the outputs, and list those that no other job writes to."""
        raise NotImplementedError

    def checked_write(self) -> list[str]:
        """``write``, as the engine calls it: the inputs are checked, and the paths are absolute."""
        self._check_mandatory_inputs()
        return [os.path.abspath(path) for path in self.write()]

    def _run_interface(self, runtime: Any) -> Any:
        self._results["out_files"] = [str(path) for path in isolated(self.write)]
        return runtime


def _holds_files(trait: Any) -> bool:
    if trait.is_trait_type(nipype_base.File):
        return True
    return any(_holds_files(inner) for inner in trait.inner_traits)


def _digests(value: Any) -> Any:
    """``value``, with the digests of its content in place of each file name."""
    if isinstance(value, dict):
        return {name: _digests(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_digests(item) for item in value]
    if not value:
        return None
    files = [value] if str(value).endswith(".npz") else image_files(Path(value))
    return [content_digest(path) for path in files]
