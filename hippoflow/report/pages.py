"""Filling in the layouts of the pages. Every value is escaped."""

import functools
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import quote

import jinja2

from hippoflow.io.files import atomic_path
from hippoflow.io.measures import Column, has_any_scale
from hippoflow.io.spelling import as_text
from hippoflow.report import colours
from hippoflow.version import __version__

SEVERITY = {"fail": 0, "warn": 1, "pass": 2}
"""Sorts the worst verdict first."""


def write_page(path: Path, layout: str, **values: Any) -> Path:
    """Write one self-contained page."""
    page = _environment().get_template(layout).render(**values)
    with atomic_path(path) as temporary:
        temporary.write_text(as_text(page), encoding="utf-8", errors="replace")
    return path


class _CompiledLayouts(jinja2.FileSystemBytecodeCache):
    """Kept beside Python's own bytecode where that can be written, since compiling takes 0.15 s."""

    def load_bytecode(self, bucket: jinja2.bccache.Bucket) -> None:
        with suppress(Exception):  # a damaged file is compiled again
            super().load_bytecode(bucket)

    def dump_bytecode(self, bucket: jinja2.bccache.Bucket) -> None:
        with suppress(OSError):
            super().dump_bytecode(bucket)


@functools.cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("layouts")),
        bytecode_cache=_CompiledLayouts(str(Path(__file__).with_name("__pycache__"))),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "number": _number,
        "shown": shown_value,
        "part_colour": colours.part_colour,
        "css": lambda colour: "#{:02x}{:02x}{:02x}".format(*colour),
        "link": lambda name: quote(name, safe="", errors="surrogateescape"),
    }
    environment.tests["of_any_scale"] = has_any_scale
    environment.globals |= {"colours": colours, "version": __version__}
    return environment


def shown_value(value: float | None, column: Column) -> str:
    """Return a value in the unit and the form in which pages show its column."""
    known = isinstance(value, int | float)
    return _number(
        value / column.measure.shown_per if known and value else value, column.measure.form
    )


def _number(value: Any, form: str = ",.0f") -> str:
    return format(value, form) if isinstance(value, int | float) else "n/a"
