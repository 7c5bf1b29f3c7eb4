"""Store leave-one-out cases: one bundle for a traced hippocampus, with a case for each workflow."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from hippoflow.io.store.bundles import open_bundle
from hippoflow.io.store.packing import Packed, pack_arrays, taken_from, under, unpack_arrays
from hippoflow.nodes.correct.features import BoundaryBand
from hippoflow.nodes.correct.second_opinion import Opinion
from hippoflow.nodes.correct.training import Example
from hippoflow.nodes.learn.leave_one_out import LeaveOneOutCase
from hippoflow.nodes.learn.outlying_voxels import classes_with_outlying_voxels
from hippoflow.nodes.refine.gdb3.levelset import ContourMaps, LevelSetParameters


def pack_cases(cases: Mapping[str, LeaveOneOutCase]) -> Packed:
    """Return the bundle's values for one hippocampus. A case that has two names is stored once."""
    values: Packed = {"stored_as": {}}
    for name, one in cases.items():
        first = next(key for key, other in cases.items() if other is one)
        values["stored_as"][name] = first
        if first == name:
            values |= {"truth": one.truth, f"{name}.measures": one.measures}
            values |= under(f"{name}.scene", pack_arrays(one.scene))
            values |= under(f"{name}.view", pack_arrays(one.view)) if one.view else {}
            values |= under(f"{name}.opinion", pack_arrays(one.opinion)) if one.opinion else {}
    return values


def load_cases(files: Sequence[str], name: str) -> Iterator[LeaveOneOutCase]:
    """Yield the case called `name` from each bundle, one at a time to spare memory."""
    for file in files:
        with open_bundle(file) as values:
            key = values["stored_as"][name]
            scene = unpack_arrays(ContourMaps, taken_from(f"{key}.scene", values))
            arrays = taken_from(f"{key}.opinion", values)
            opinion = unpack_arrays(Opinion, arrays) if arrays else None
            one = LeaveOneOutCase(
                scene, _band(values, name), values["truth"], values[f"{key}.measures"], opinion
            )
        yield one


def _band(values: Mapping[str, Any], name: str) -> BoundaryBand | None:
    arrays = taken_from(f"{values['stored_as'][name]}.view", values)
    return unpack_arrays(BoundaryBand, arrays) if arrays else None


class StoredExamples(Sequence[Example]):
    """Training examples that stay on disk until they are drawn, so memory does not grow with them."""

    def __init__(self, files: Sequence[str], name: str, level_set: LevelSetParameters) -> None:
        self._files, self._name, self._level_set = files, name, level_set
        self._contours: dict[str, tuple[np.ndarray, np.ndarray]] = {}

    def __len__(self) -> int:
        return len(self._files)

    def __getitem__(self, index: Any) -> Any:
        file = self._files[index]
        if file not in self._contours:
            (case,) = load_cases([file], self._name)
            made = case.example(self._level_set)[0]
            classes = classes_with_outlying_voxels(made, case.truth)
            self._contours[file] = made.local[0].astype(np.float16), classes.astype(np.uint8)
        with open_bundle(file) as values:
            band = _band(values, self._name)
        assert band is not None
        band.local[0], classes = self._contours[file]
        return band, classes
