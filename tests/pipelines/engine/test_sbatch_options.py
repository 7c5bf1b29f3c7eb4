import pytest

from hippoflow.errors import MissingInputError, UsageError
from hippoflow.pipelines.engine.sbatch_options import SbatchOptions

DEFAULTS = {"time": "11", "mem": "700M", "cpus-per-task": "1"}
HIDING = [
    *("--cluster=other", "--clus other", "-Mother", "-HM other", "--arr=1-9", "-a 1-9"),
    *("--quiet", "-vQ", "--wait", "-sW", "--test", "--wrap=true", "--help", "-n1 : -n1", "-H --"),
]


@pytest.mark.parametrize("text", HIDING)
def test_options_that_hide_a_job_are_refused_wherever_they_stand(text, tmp_path):
    with pytest.raises(UsageError, match="in --sbatch-args hides"):
        SbatchOptions.read(text)
    (tmp_path / "job.sh").write_text(f"#!/bin/sh\n\n# The lab's.\n#SBATCH -p short {text}\n")
    with pytest.raises(UsageError, match=r"job\.sh hides"):
        SbatchOptions.read("", str(tmp_path / "job.sh"))


@pytest.mark.parametrize(
    "setting",
    [
        "SBATCH_CLUSTERS=b",
        "SLURM_CLUSTERS=b",
        "SBATCH_ARRAY_INX=1-2",
        "SBATCH_WAIT=",
        "SBATCH_WAIT=1",
    ],
)
def test_variables_that_hide_a_job_are_refused(setting, monkeypatch):
    name, value = setting.split("=")
    monkeypatch.setenv(name, value)
    with pytest.raises(UsageError, match=f"{name} in the environment"):
        SbatchOptions.read("")


def test_options_that_only_look_alike_pass(monkeypatch):
    monkeypatch.setenv("SBATCH_WAIT", "0")
    text = "--wait-all-nodes=1 --cluster-constraint=x -AMaW -qQuick --time-min=3 --mem-bind=local"
    options = SbatchOptions.read(text, "#!/bin/sh\n##SBATCH -W\ntrue\n#SBATCH --array=1-2 -t 5")
    assert options.arguments(DEFAULTS) == [f"--{k}={v}" for k, v in DEFAULTS.items()] + text.split()


def test_what_a_template_states_is_not_overridden():
    options = SbatchOptions.read(
        "", "#!/bin/sh\r\n#SBATCH -Ht60\r\n#SBATCH --mem 8G --cpus-per-t=2"
    )
    assert options.arguments(DEFAULTS) == []


def test_a_users_dependency_joins_ours():
    arguments = SbatchOptions.read("-d afterok:5").arguments({}, after={9, 8})
    assert arguments[-1] == "--dependency=afterok:5,afterany:8:9"


@pytest.mark.parametrize(
    "template", ["module load fsl\n", "#!/bin/sh\n#PBS -J 1-9", "#!/bin/sh\n#SBATCH -J 'open"]
)
def test_unusable_template_is_named(template):
    with pytest.raises(UsageError, match="template"):
        SbatchOptions.read("", template)


def test_missing_template_file_is_named():
    with pytest.raises(MissingInputError, match=r"nowhere\.sh"):
        SbatchOptions.read("", "nowhere.sh")


def test_alternatives_are_left_to_the_jobs_that_come_first():
    options = SbatchOptions.read("-d afterok:5?afterok:6")
    assert options.arguments({}) == ["-d", "afterok:5?afterok:6"]
    assert options.arguments({}, after={8})[-1] == "--dependency=afterany:8"
