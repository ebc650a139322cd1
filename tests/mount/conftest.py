import tempfile
from pathlib import Path

import pytest


@pytest.fixture
def folder(shared_mount):
    """An empty directory in the module's mount."""
    return Path(tempfile.mkdtemp(dir=shared_mount.point))
