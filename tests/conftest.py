from pathlib import Path

import pytest

SHARED = Path(__file__).parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """The reference files, which are kept beside the checkout and never in it."""
    if not SHARED.is_dir():
        pytest.skip("the reference files are not at ../shared")
    return SHARED
