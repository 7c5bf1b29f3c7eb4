"""The one way in which a stage's result, a dataclass, becomes a bundle and comes back.

A field is stored under its own name. A field whose type has a compact form in `packing` is stored
in that form, at the top of the bundle. So a result can be read as any dataclass whose fields it has.
"""

from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, TypeVar, get_args, get_origin, get_type_hints

from hippoflow.io.store.bundles import open_bundle
from hippoflow.io.store.packing import (
    Packed,
    pack_atlas,
    pack_box,
    pack_corrector,
    pack_fusion,
    pack_location,
    pack_warped,
    taken_from,
    under,
    unpack_atlas,
    unpack_box,
    unpack_corrector,
    unpack_fusion,
    unpack_location,
    unpack_warped,
)
from hippoflow.nodes.core.types import Box, Fusion, Volume, WarpedAtlases
from hippoflow.nodes.correct.corrector import Corrector
from hippoflow.nodes.prepare.locate import Location
from hippoflow.nodes.register.atlas import Atlas

Result = TypeVar("Result")

_KIND = "kind"
_COMPACT: dict[Any, tuple[Callable[[Any], Packed], Callable[[Any], Any]]] = {
    Atlas: (pack_atlas, unpack_atlas),
    Box: (pack_box, unpack_box),
    Corrector: (pack_corrector, unpack_corrector),
    Fusion: (pack_fusion, unpack_fusion),
    Location: (pack_location, unpack_location),
    WarpedAtlases: (pack_warped, lambda values: unpack_warped([values])),
}


def encode(result: Any) -> Packed:
    """Return the values of the bundle that holds `result`."""
    return {_KIND: type(result).__name__, **_flatten(result)}


def decode(kind: type[Result], values: Mapping[str, Any]) -> Result:
    """Undo `encode`, at the precision that was stored. Absent fields keep their defaults."""
    if kind in _COMPACT:
        return _COMPACT[kind][1](values)
    found = {}
    for name, hint in _hints(kind).items():
        if hint in _COMPACT:
            found[name] = decode(hint, values)
        elif name in values:
            found[name] = tuple(values[name]) if get_origin(hint) is tuple else values[name]
        elif nested := taken_from(name, values):
            found[name] = _decode_nested(hint, nested)
    return kind(**found)


def load(kind: type[Result], path: Path | str) -> Result:
    """Read a bundle as the dataclass `kind`. Only the arrays that it needs are read."""
    with open_bundle(path) as values:
        return decode(kind, values)


def holds(kind: type, path: Path | str) -> bool:
    """Return whether a bundle was made from a `kind`."""
    with open_bundle(path) as values:
        return values.get(_KIND) == kind.__name__


def _flatten(result: Any) -> Packed:
    if type(result) in _COMPACT:
        return _COMPACT[type(result)][0](result)
    values: Packed = {}
    for name, hint in _hints(type(result)).items():
        value = getattr(result, name)
        if hint in _COMPACT:
            values |= _flatten(value)
        elif is_dataclass(value):
            values |= under(name, _flatten(value))
        elif hint == dict[str, Volume]:
            values |= under(name, value)
        elif get_origin(hint) is dict and is_dataclass(get_args(hint)[1]):
            for key, one in value.items():
                values |= under(f"{name}.{key}", _flatten(one))
        else:
            values[name] = value
    return values


def _decode_nested(hint: Any, values: Packed) -> Any:
    if get_origin(hint) is not dict:
        return decode(hint, values)
    kind: Any = get_args(hint)[1]
    if kind == Volume:
        return values
    keys = dict.fromkeys(key.partition(".")[0] for key in values)
    return {key: decode(kind, taken_from(key, values)) for key in keys}


def _hints(kind: Any) -> dict[str, Any]:
    """The type of each field, without the `None` that it may be."""
    hints = get_type_hints(kind)

    def plain(hint: Any) -> Any:
        options = [one for one in get_args(hint) if one is not NoneType]
        return options[0] if isinstance(hint, UnionType) and len(options) == 1 else hint

    return {field.name: plain(hints[field.name]) for field in fields(kind)}
