"""A library's estimate of its own accuracy is blind to the people whom it scores."""

import numpy as np
from end_to_end import save, voxels
from nibabel import load

from hippoflow.interfaces import learn
from hippoflow.io.library.sources import read_source
from hippoflow.pipelines.engine.run import RunSettings
from hippoflow.pipelines.library.build import build_library
from hippoflow.pipelines.library.learning import LearningOptions

OPTIONS = LearningOptions(
    calibrations=("default",), networks=0, scanners=6, aged=2, training=(("samples", 1000),)
)


def test_a_tracing_cannot_change_the_model_that_scores_it(crops, tmp_path, monkeypatch):
    score_case, models = learn.score_case, []

    def remember(case, level_set, corrector):
        weights = np.concatenate([layer.ravel() for layer in corrector.networks[0]])
        models.append((case.truth.tobytes(), (level_set, weights.tobytes())))
        return score_case(case, level_set, corrector)

    def scoring_models(first_tracing):
        """The model that scores each tracing."""
        tracings = [first_tracing, *(crops / f"labels{n}.nii.gz" for n in range(1, 6))]
        rows = [f"{crops}/crop{n}.nii.gz\t{tracing}\n" for n, tracing in enumerate(tracings)]
        (tmp_path / "atlases.tsv").write_text("".join(["image\tlabels\n", *rows]))
        models.clear()
        build_library(
            read_source(tmp_path / "atlases.tsv", scratch=tmp_path),
            tmp_path / "library",
            RunSettings(tmp_path, tmp_path / "work", plugin="Linear"),
            options=OPTIONS,
        )
        return dict(models)

    monkeypatch.setattr(learn, "score_case", remember)
    own = crops / "labels0.nii.gz"
    moved = save(tmp_path / "moved.nii.gz", np.roll(voxels(own), 2, axis=2), load(own).affine)
    before, after = scoring_models(own), scoring_models(moved)
    (scored_before,) = {model for tracing, model in before.items() if tracing not in after}
    (scored_after,) = {model for tracing, model in after.items() if tracing not in before}
    assert scored_before == scored_after
    assert set(before.values()) != set(after.values())  # the other half did learn from it
