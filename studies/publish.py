"""Copy the studies' summaries and figures into the manual, and rewrite its calibration tables.

Each study's results are read from NAME-results, in this folder or the one given.
"""

import re
import shutil
import sys
from collections.abc import Callable
from pathlib import Path

import pandas as pd

HERE = Path(__file__).resolve().parent
DOCS = HERE.parent / "docs"
FIGURES = {
    "paper-fast": ["pvalues-null.png", "pvalues-alternative.png", "bands.png"],
    "coverage-curves": ["bands.png"],
}


def markdown(table: pd.DataFrame) -> str:
    """A table of text, with its index as the first columns."""
    rows = table.reset_index().astype(str)
    lines = [list(map(str, rows.columns)), ["---"] * rows.shape[1], *rows.to_numpy().tolist()]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def rate(column: str) -> Callable[[pd.DataFrame], pd.Series]:
    """Cells such as "0.052 (0.007)": an estimate and its Monte Carlo standard error."""
    return lambda rows: rows.apply(lambda r: f"{r[column]:.3f} ({r[column + '_se']:.3f})", axis=1)


def band(rows: pd.DataFrame) -> pd.Series:
    """Cells with the coverage, its standard error and the mean width."""
    return rate("coverage")(rows) + rows["width"].map(", width {:.2f}".format)


def spread(
    rows: pd.DataFrame, cell: Callable[[pd.DataFrame], pd.Series], index: list[str], columns: str
) -> pd.DataFrame:
    """One cell for each row, laid out in the study's own order."""
    rows = rows.assign(cell=cell(rows), n=rows["n"].map("n = {:,}".format))
    return rows.pivot_table("cell", index, columns, aggfunc="first", sort=False)


def tables(results: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    """Every table of the calibration page, by the name in its marker."""
    rejected = rate("rejection_rate")
    flat, curved = results["size-stress"], results["coverage-stress"]
    sizes = pd.concat([results["size-paper"], flat], ignore_index=True)
    size = sizes.assign(size=rejected(sizes)).set_index(["scenario", "n"])[["size"]]
    mean_se = (sizes["rejection_rate_se"] ** 2).sum() ** 0.5 / len(sizes)
    size.loc[("**mean**", ""), "size"] = f"{sizes['rejection_rate'].mean():.3f} ({mean_se:.3f})"

    power = results["power"].pivot_table("rejection_rate", "scenario", "method", sort=False)
    power = pd.concat([power[:5], power[:5].mean().to_frame("**mean of the five**").T, power[5:]])
    power["adaptive / oracle"] = power["adaptive"] / power["oracle kappa"]

    stress = spread(curved, band, ["scenario"], "n")
    stress["flat, n = 500"] = spread(flat, band, ["scenario"], "n")["n = 500"]
    stress["power, n = 500"] = spread(curved, rejected, ["scenario"], "n")["n = 500"]
    targets, designs = results["targets"], results["designs"]
    found = {
        "size": size,
        "size-small": spread(results["size-small"], rejected, ["n"], "method"),
        "power": power.map("{:.2f}".format).rename_axis("curve"),
        "coverage-curves": spread(results["coverage-curves"], band, ["scenario"], "n"),
        "coverage-stress": stress,
        "targets": spread(targets[targets["bands"] > 0], band, ["scenario"], "method"),
        "true-curve": spread(targets[targets["tests"] > 0], rejected, ["method"], "scenario"),
        "designs": spread(designs, rejected, ["scenario"], "method"),
        "limits": spread(results["limits"], rejected, ["scenario", "method"], "n"),
    }
    for name in ("paper-fast", "paper-recipe"):
        rows = results[name]
        found[name] = spread(rows, rejected, ["scenario", "method"], "n")
        found[f"{name}-bands"] = spread(rows[rows["bands"] > 0], band, ["scenario", "method"], "n")
    return found


def main(folder: Path) -> None:
    """Publish every study."""
    results = {}
    (DOCS / "results").mkdir(exist_ok=True)
    for name in sorted(study.stem for study in HERE.glob("*.toml")):
        source = folder / f"{name}-results"
        results[name] = pd.read_csv(source / "summary.csv")
        shutil.copy(source / "summary.csv", DOCS / "results" / f"{name}.csv")
        for figure in FIGURES.get(name, []):
            shutil.copy(source / figure, DOCS / "results" / f"{name}-{figure}")
    page, found = DOCS / "calibration.md", tables(results)
    text = re.sub(
        r"(<!-- table: (\S+) -->\n).*?(<!-- end -->)",
        lambda match: f"{match[1]}\n{markdown(found[match[2]])}\n{match[3]}",
        page.read_text(encoding="utf-8"),
        flags=re.DOTALL,
    )
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else HERE)
