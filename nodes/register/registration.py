"""Register one atlas to a box, and resample its image and labels once."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from pydantic import field_validator, model_validator
from pydantic_core import PydanticCustomError

from hippoflow.nodes.core.affine import correlation
from hippoflow.nodes.core.axis import CORE_REACH
from hippoflow.nodes.core.sampling import grid_points, sample
from hippoflow.nodes.core.types import Box, WarpedAtlases
from hippoflow.nodes.methods import SOLVERS
from hippoflow.nodes.register.atlas import Atlas, starting_map
from hippoflow.nodes.register.greedy import GreedyParameters


class RegistrationParameters(GreedyParameters):
    """`syn` and `picsl` read the same iterations, window and smoothing as `greedy`."""

    method: str = "greedy"
    """One of `SOLVERS`: our compiled greedy algorithm, ANTs SyN, or PICSL's greedy program."""
    start: Literal["warp", "affine"] = "warp"
    """Whether both template warps bring the atlas close first, or only the affines."""

    @model_validator(mode="before")
    @classmethod
    def _with_the_solvers_defaults(cls, values: Any) -> Any:
        if values.get("start") == "affine":  # from further off, it takes the whole box to get there
            values = {"reach": 30.0, **values}
        solver = SOLVERS.get(str(values.get("method")))
        return {**solver.defaults, **values} if solver else values

    @field_validator("method")
    @classmethod
    def _known(cls, method: str) -> str:
        if method not in SOLVERS:
            raise PydanticCustomError("solver", f"Choose from: {', '.join(SOLVERS)}")
        return method


def register_atlas(box: Box, atlas: Atlas, parameters: RegistrationParameters) -> WarpedAtlases:
    """Register an atlas to the box, and return it on the box's grid as a stack of one."""
    if parameters.start == "warp":
        start = starting_map(box, atlas)
    else:
        start = grid_points(box.image.shape, np.linalg.inv(atlas.box.to_template) @ box.to_template)
    mapping = SOLVERS[parameters.method](box, atlas.box.image, start, parameters)
    warped = sample(np.concatenate([atlas.box.image[None], atlas.parts]), mapping)
    core = box.valid & (box.axis_distance < CORE_REACH)
    similarity = np.array([correlation(box.image[core], warped[0][core])], np.float32)
    return WarpedAtlases(warped[:1], warped[None, 1:], similarity)


def stack_atlases(warped: Sequence[WarpedAtlases]) -> WarpedAtlases:
    """Join stacks on the same grid."""
    return WarpedAtlases(
        np.concatenate([one.images for one in warped]),
        np.concatenate([one.parts for one in warped]),
        np.concatenate([one.similarity for one in warped]),
    )
