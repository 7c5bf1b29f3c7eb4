import os
from pathlib import Path

import pytest
from hypothesis import settings

os.environ.setdefault("NIPYPE_NO_ET", "1")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real_data():
    folder = os.environ.get("HIPPOFLOW_TEST_DATA")
    if not folder:
        pytest.skip("needs real scans: set HIPPOFLOW_TEST_DATA (see docs/development.md)")
    return Path(folder)
