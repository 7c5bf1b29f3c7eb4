import json

import pytest

from hippoflow.errors import DataError, MissingInputError, UsageError
from hippoflow.pipelines.workflows import read_workflows, workflow_settings


@pytest.fixture
def file_of(tmp_path):
    def write(workflows, **top):
        (tmp_path / "mine.json").write_text(json.dumps({"workflows": workflows} | top))
        return tmp_path / "mine.json"

    return write


def test_a_workflow_inherits_from_its_parents_and_set_has_the_last_word(file_of):
    file = file_of(
        {
            "child": {"extends": "parent", "fusion": {"alpha": 0.2, "patch_radius": 1}},
            "parent": {"extends": "joint", "fusion": {"alpha": 0.1, "beta": 3}},
        }
    )
    found = workflow_settings("child", workflows_file=file, overrides=["fusion.patch_radius=3"])
    assert found["fusion"].items() >= {
        ("method", "joint"),
        ("alpha", 0.2),
        ("beta", 3),
        ("patch_radius", 3),
    }


def test_a_file_may_adjust_a_built_in_workflow_under_its_own_name(file_of):
    file = file_of({"default": {"extends": "default", "atlases": {"count": 4}}})
    assert workflow_settings(workflows_file=file) == workflow_settings(
        overrides=["atlases.count=4"]
    )
    assert workflow_settings()["atlases"].get("count") != 4


def test_another_method_does_not_inherit_the_parameters_of_the_first(file_of):
    file = file_of({"mine": {"fusion": {"method": "joint", "beta": 3}}})
    other, same = (
        workflow_settings("mine", workflows_file=file, overrides=[f"fusion.method={name}"])[
            "fusion"
        ]
        for name in ("weighted", "joint")
    )
    assert other == {"method": "weighted"} and same == {"method": "joint", "beta": 3}


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("2", 2),
        ("-1e-2", -0.01),
        ("true", True),
        ("[4, 2]", [4, 2]),
        (" syn ", "syn"),
        ("a=b", "a=b"),
    ],
)
def test_a_set_value_is_json_or_else_text_and_the_last_one_counts(text, value):
    found = workflow_settings(overrides=["registration.key=0", f"registration.key={text}"])
    assert found["registration"]["key"] == value


@pytest.mark.parametrize("override", ["", "beta=1", "fusion.beta", "fusion.=1"])
def test_a_malformed_set_shows_the_form(override):
    with pytest.raises(UsageError, match=r"stage\.parameter=value"):
        workflow_settings(overrides=[override])


def test_a_misspelt_stage_or_workflow_gets_a_suggestion():
    with pytest.raises(UsageError, match=r"--set fuson\.beta=1: .*Did you mean 'fusion'"):
        workflow_settings(overrides=["fuson.beta=1"])
    with pytest.raises(UsageError, match=r"--workflow: .*Did you mean 'majority'"):
        workflow_settings("majorty")
    with pytest.raises(UsageError, match=r"Choose from: .*3gdb-joint"):
        workflow_settings("zzz")


@pytest.mark.parametrize(
    ("workflows", "message"),
    [
        ([], 'mine.json has no "workflows" object'),
        ({"a": 3}, "mine.json: workflows.a must be an object"),
        ({"a": {"fusoin": {}}}, "workflows.a, there is no key 'fusoin'. Did you mean 'fusion'"),
        ({"a": {"fusion": "joint"}}, "workflows.a.fusion must be an object"),
        ({"a": {"extends": ["joint"]}}, "workflows.a.extends must be text"),
        ({"a": {"extends": "jiont"}}, "workflows.a.extends: there is no workflow 'jiont'"),
        ({"a": {"extends": "b"}, "b": {"extends": "a"}}, "a -> b -> a"),
        ({"a": {"extends": "a"}}, "a -> a"),
    ],
)
def test_a_fault_in_a_file_is_named_by_its_key(file_of, workflows, message):
    with pytest.raises(UsageError) as caught:
        workflow_settings("a", workflows_file=file_of(workflows))
    assert message in str(caught.value) and "\n" not in str(caught.value)


def test_a_file_that_is_absent_broken_or_newer_is_refused(file_of):
    file = file_of({}, format_version=99)
    with pytest.raises(UsageError, match="format_version is 99"):
        read_workflows(file)
    file.write_text('{"workflows": {,}}')
    with pytest.raises(DataError, match=r"mine\.json is not valid JSON"):
        read_workflows(file)
    with pytest.raises(MissingInputError, match=r"absent\.json"):
        read_workflows(file.with_name("absent.json"))
