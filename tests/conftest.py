import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder of real data and outside reference values."""
    folder = os.environ.get("BISPECTRA_TEST_DATA")
    if not folder:
        pytest.skip("BISPECTRA_TEST_DATA is unset: point it at the folder that holds data/ and reference/")
    return Path(folder).resolve()
