"""Where the public data sets of `docs/examples.md` are. They are not part of the repository."""

import os
from pathlib import Path

import pytest

FOLDER = Path(
    os.environ.get("CAUSALDOSE_PUBLIC_DATA") or Path(__file__).parents[3] / "shared" / "data"
)

needs_public_data = pytest.mark.skipif(
    not FOLDER.is_dir(), reason="set CAUSALDOSE_PUBLIC_DATA to the folder of the public data sets"
)
