"""The comparison of profiles and surfaces, from the scans that stand for the groups' members."""

import logging
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from hippoflow.errors import HippoflowError
from hippoflow.io.notes import Notes, some
from hippoflow.io.outputs.group_shape import AREA, SIZE, GroupShape, Mesh
from hippoflow.io.outputs.names import ScanNames
from hippoflow.io.outputs.shape_reading import read_profiles, read_surface
from hippoflow.nodes.core.types import SIDES, Side
from hippoflow.nodes.statistics.derived import Values
from hippoflow.nodes.statistics.mean_surface import mean_surface
from hippoflow.pipelines.group.covariates import Covariate
from hippoflow.pipelines.group.groups import Group
from hippoflow.pipelines.group.places import Family, compare_places

logger = logging.getLogger(__name__)

_UNREAD = "These files cannot be used. Run the participant level on their scans again. {}"
_REMEDIES = {
    AREA: "Results of earlier releases have none until the participant level is run again.",
    SIZE: "Run the participant level on them with --surfaces.",
}


def compare_shapes(
    groups: Sequence[Group], covariates: Sequence[Covariate], scans: Sequence[ScanNames]
) -> tuple[GroupShape | None, list[str]]:
    """Compare the groups' profiles and surfaces, and return warnings that name who lacks them.

    With under two groups, nothing is read.
    """
    if len(groups) < 2:
        return None, []
    members = {row["scan"] for group in groups for row in group.members}
    scans = [names for names in scans if names.prefix in members]
    notes, lacking, warnings, compared = Notes(), {}, [], []
    profiles, (sizes, mean_surfaces) = _profiles(scans, notes), _surfaces(scans, notes)
    if not profiles:  # nobody is left out of anything, so the page's verdict does not warn
        logger.warning("No scan has a profile to compare. %s", _REMEDIES[AREA])
    for family in (profiles, sizes):
        for measure, what, without in _gaps(family, scans):
            lacking[what] = without
            warnings.append(
                f"{len(without)} of {len(scans)} scans lack {what}, and are left out of that "
                f"comparison: {some(without)}. "
                + _REMEDIES.get(measure, "Either it was not sampled, or their reports say why.")
            )
        found, doubts = compare_places(groups, covariates, family)
        compared.append(found)
        warnings += doubts
    return GroupShape(
        compared[0], compared[1], mean_surfaces, lacking
    ), notes.sentences() + warnings


def _profiles(scans: Sequence[ScanNames], notes: Notes) -> Family:
    family: dict[tuple[str, Side], dict[str, Values]] = {}
    for names in (names for names in scans if names.profile.exists()):
        try:
            for key, values in read_profiles(names).items():
                family.setdefault(key, {})[names.prefix] = values
        except HippoflowError as error:
            notes.add(_UNREAD, str(error), " ")
    return dict(sorted(family.items(), key=lambda item: (item[0][0] != AREA, item[0])))


def _surfaces(scans: Sequence[ScanNames], notes: Notes) -> tuple[Family, dict[Side, Mesh]]:
    """Return the sizes, and each side's mean surface in the world of the first scan with both."""
    scans = sorted(scans, key=lambda names: -sum(names.surface(side).exists() for side in SIDES))
    family: dict[tuple[str, Side], Mapping[str, Values]] = {}
    means = {}
    for side in SIDES:
        found, meshes = {}, {}
        for names in (names for names in scans if names.surface(side).exists()):
            try:
                vertices, faces, size = read_surface(names, side)
            except HippoflowError as error:
                notes.add(_UNREAD, str(error), " ")
                continue
            mesh = len(vertices), hash(faces.tobytes())
            found[names], meshes[mesh] = (mesh, vertices, size), faces
        if not found:
            continue
        ((usual, _),) = Counter(mesh for mesh, _, _ in found.values()).most_common(1)
        for names in [names for names, (mesh, _, _) in found.items() if mesh != usual]:
            notes.add(_UNREAD, f"{names.surface(side)} has another mesh than most.", " ")
            del found[names]
        family[SIZE, side] = {names.prefix: size for names, (_, _, size) in found.items()}
        means[side] = Mesh(mean_surface([one for _, one, _ in found.values()]), meshes[usual])
    return family, means


def _gaps(family: Family, scans: Sequence[ScanNames]) -> Iterator[tuple[str, str, list[str]]]:
    """Yield each measure that some scans lack, its name in a sentence, and those scans."""
    for measure in dict.fromkeys(measure for measure, _ in family):
        sides = {side: own for (name, side), own in family.items() if name == measure}
        without = []
        for scan in (names.prefix for names in scans):
            gaps = [
                f"part of the {side}" if scan in own else side
                for side, own in sides.items()
                if scan not in own or not np.isfinite(own[scan]).all()
            ]
            if gaps:
                without.append(scan if gaps == list(sides) else f"{scan} ({', '.join(gaps)})")
        if without:
            what = {AREA: "a profile", SIZE: "surfaces"}.get(measure, f"a profile of {measure}")
            yield measure, what, without
