"""What `hippoflow.segment` takes as `parameters`."""

from pathlib import Path

import meshes
import numpy as np
import pytest
from end_to_end import table

import hippoflow
from hippoflow.errors import UsageError
from hippoflow.pipelines import api
from hippoflow.pipelines.workflows import workflow_settings


@pytest.mark.parametrize(
    ("value", "plain"),
    [
        (np.int64(3), 3),
        (np.float32(0.1), 0.1),
        (np.float64(0.1), 0.1),
        (np.longdouble(2.5), 2.5),
        (np.True_, True),
        (np.str_("syn"), "syn"),
        (np.array(4), 4),
        (np.array([10, 3], np.uint8), [10, 3]),
        (np.array([0.1, 2], np.float32), [0.1, 2.0]),
        ((np.int32(10), 3), [10, 3]),
        (Path("a/b"), "a/b"),
    ],
)
def test_a_value_arrives_as_its_plain_twin(monkeypatch, value, plain):
    monkeypatch.setattr(api, "isolated", lambda task: task.keywords["overrides"])
    overrides = hippoflow.segment("unread.nii", parameters={"fusion.beta": value})
    arrived = workflow_settings(overrides=overrides)["fusion"]["beta"]
    assert repr(arrived) == repr(plain)


def test_numpy_parameters_give_the_result_of_plain_ones(crops):
    def volumes(count, iterations):
        parameters = {"atlases.count": count, "registration.iterations": iterations}
        scan = crops / "crop0.nii.gz"
        return hippoflow.segment(
            scan, None, "majority", parameters=parameters, cropped="left"
        ).volumes

    assert volumes(np.int64(3), np.array([4, 2])) == volumes(3, [4, 2]) != volumes(1, [4, 2])


def test_the_profile_is_the_commands_and_surfaces_come_on_request(crops, cropped):
    result = hippoflow.segment(crops / "crop0.nii.gz", cropped="left", surfaces=True)
    rows = table(cropped / "crop0_seg-hippocampus_profile.tsv")
    assert list(result.profiles) == list(result.surfaces) == ["left"]
    written = [float(row["area_mm2"]) for row in rows]
    assert result.profiles["left"].area_mm2 == pytest.approx(written, abs=0.006)
    mesh = result.surfaces["left"]
    volume = meshes.volume(mesh.vertices, mesh.faces)
    assert volume == pytest.approx(result.volumes["left_mm3"], rel=0.01)


@pytest.mark.parametrize(
    "value",
    [
        object(),
        {1, 2},
        b"1",
        1j,
        np.complex64(1),
        np.datetime64(1, "ns"),
        {(1,): 2},
        np.float32("nan"),
        np.arange(2),
    ],
    ids=lambda value: type(value).__name__,
)
def test_what_cannot_be_a_value_is_refused_by_its_name(crops, value):
    with pytest.raises(UsageError, match=r"atlases\.count is "):
        hippoflow.segment(
            crops / "crop0.nii.gz", parameters={"atlases.count": value}, cropped="left"
        )


@pytest.mark.parametrize(
    "parameters", [["fusion.beta=1"], np.arange(2), {1: 2}, {"beta": 1}, {"fusion.beta=1": 2}]
)
def test_what_is_no_dict_of_parameters_is_refused(parameters):
    with pytest.raises(UsageError, match=r"^parameters "):
        hippoflow.segment("unread.nii", parameters=parameters)
