"""Write the NHEFS rows of Hernán and Robins's program 12.4 to the CSV file given."""

import sys
from pathlib import Path

from causaldata import nhefs_complete


def main(path: Path) -> None:
    """Keep those who smoked at most 25 cigarettes a day at baseline."""
    people = nhefs_complete.load_pandas().data
    path.parent.mkdir(parents=True, exist_ok=True)
    people[people["smokeintensity"] <= 25].to_csv(path, index=False)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
