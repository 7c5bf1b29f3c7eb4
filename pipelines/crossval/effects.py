"""Which parameters of a workflow can change its scores in a cross-validation."""

from collections.abc import Mapping, Sequence
from typing import Any

from hippoflow.nodes.chain import needs_phases
from hippoflow.pipelines.recipe import complete
from hippoflow.pipelines.workflows import Settings

_GREEDY_ONLY = "noise_floor reach"
_CANNY = "edges_from sigma strong_quantile low_share dilation"
_BOUNDARY_MAP = "inside_weight outside_weight edge_sigma edge_quantile dilation map_sigma"
_KNN, _GENERATIVE = "neighbours position_weight", "sample_radius max_correlation"

SWITCHED_OFF: Sequence[tuple[str, Mapping[str, Any], str]] = (
    ("registration", {"method": "syn"}, f"{_GREEDY_ONLY} warp_sigma"),
    ("registration", {"method": "picsl"}, f"{_GREEDY_ONLY} step"),
    ("reliability", {"blending": "global"}, _CANNY),
    ("refinement", {"method": "3gdb", "edge_weight": 0}, "edge_gain balloon"),
    ("refinement", {"method": "3gdb", "region_weight": 0}, "outside_weight"),
    ("refinement", {"method": "3gdb", "tissue_weight": 0}, "white_share"),
    ("refinement", {"method": "3gdb", "prior_weight": 0}, "prior_floor"),
    ("refinement", {"method": "crf", "appearance": "knn"}, _GENERATIVE),
    ("refinement", {"method": "crf", "appearance": "generative"}, _KNN),
    ("refinement", {"appearance": "none"}, f"appearance_weight {_KNN} {_GENERATIVE}"),
    ("refinement", {"method": "crf", "appearance_weight": 0}, f"appearance {_KNN} {_GENERATIVE}"),
    ("refinement", {"method": "crf", "smoothness": 0}, "metric"),
    ("refinement", {"method": "crf", "clique_weight": 0}, "textons"),
    ("refinement", {"image_share": 0}, _BOUNDARY_MAP),
    ("refinement", {"method": "vsp", "shape_weight": 0}, "variance_kept stiffness"),
    ("refinement", {"method": "hspf", "prior_weight": 0}, "prior_floor prior_sigma prior_level"),
    ("refinement", {"method": "hspf", "global_weight": 0}, "contrast_radius"),
)
"""In a stage that has these values, those parameters play no part."""

_WEIGHING = ("power", "window", "beta", "alpha", "atlases")


def unread(settings: Settings) -> dict[str, str]:
    """Return why each parameter that plays no part, named `stage.parameter`, plays none."""
    recipe = complete(settings)
    reasons: dict[str, str] = {}
    for stage, values, names in SWITCHED_OFF:
        if values.items() <= recipe[stage].items():
            cause = " and ".join(f"{stage}.{key}={value}" for key, value in values.items())
            reasons |= {
                f"{stage}.{name}": f"it plays no part with {cause}" for name in names.split()
            }
    if recipe["atlases"]["count"] == 1 and "templates" not in recipe:
        reasons |= {f"fusion.{name}": "a single atlas is not weighed" for name in _WEIGHING}
    idle = {"preprocess": "a library holds its atlases already prepared"}
    if not needs_phases(recipe):
        idle["reliability"] = "only the 3GDB level set and the corrector use the 3GDB map"
    return reasons | {f"{stage}.{name}": idle[stage] for stage in idle for name in recipe[stage]}


def effective(settings: Settings, sides: Sequence[str], held_out: Sequence[str]) -> dict[str, Any]:
    """Return the parameters as they act in a fold whose atlases and held-out cases are of these sides."""
    recipe, idle = complete(settings), unread(settings)
    values = {
        f"{stage}.{name}": value
        for stage in recipe
        for name, value in (settings[stage] | recipe[stage]).items()
        if f"{stage}.{name}" not in idle
    }

    def limit(stage: str, count: str, pool: Sequence[str]) -> int:
        if len(set(pool)) == 1:
            values[f"{stage}.mirrored"] = False
        most = len(pool) if values[f"{stage}.mirrored"] else max(map(pool.count, set(pool)))
        values[f"{stage}.{count}"] = min(values[f"{stage}.{count}"], most)
        return values[f"{stage}.{count}"]

    voters = limit("atlases", "count", sides)
    if "templates" in recipe:
        values["templates.count"] = min(values["templates.count"], len(held_out))
        voters = limit("templates", "top", held_out)
    if "fusion.atlases" in values:
        values["fusion.atlases"] = min(values["fusion.atlases"], voters)
    return values
