"""Where the data sets of `examples/public_data.py` are. They are not part of the repository."""

import os
from pathlib import Path

import pytest

_GIVEN = os.environ.get("CAUSALDOSE_PUBLIC_DATA", "")
FOLDER = Path(_GIVEN)

# A folder that is given but absent fails the tests, so that a typing error cannot skip them.
needs_public_data = pytest.mark.skipif(
    not _GIVEN, reason="set CAUSALDOSE_PUBLIC_DATA to the folder of the public data sets"
)
