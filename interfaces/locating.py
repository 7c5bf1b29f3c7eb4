"""What the `Locate` stage computes, apart from Nipype, so that a run can begin it before that loads."""

from collections.abc import Mapping
from typing import Any

from hippoflow.interfaces.loading import load_scan, naming
from hippoflow.interfaces.prefetch import prefetched
from hippoflow.io.images.imagefile import image_files
from hippoflow.io.store.cache import cache_key, content_digest
from hippoflow.io.template import load_template
from hippoflow.nodes.prepare.locate import Location, PreprocessParameters, locate


def locate_scan(path: str, settings: Mapping[str, Any]) -> tuple[Location, float]:
    """Locate the brain in a scan, and return that with the core-seconds that a prefetch spent on it."""
    parameters = PreprocessParameters(**settings)

    def compute() -> Location:
        scan = load_scan(path)
        with naming(path):
            return locate(
                scan.image,
                load_template(),
                skull_strip=parameters.skull_strip,
                correct_bias=parameters.method == "builtin",
                bias_method=parameters.bias,
                contrast=parameters.contrast,
            )

    digests = [content_digest(file) for file in image_files(path)]
    return prefetched(path, cache_key({"scan": digests, **parameters.model_dump()}), compute)
