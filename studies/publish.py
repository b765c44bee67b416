"""Copy the studies' summaries into the manual, and rewrite its calibration tables from them.

A study's results are read from NAME-results, in this folder or the one given. Where that is
absent, the manual keeps the summary that it has.
"""

import re
import shutil
import sys
from collections.abc import Callable
from pathlib import Path

import pandas as pd

HERE = Path(__file__).resolve().parent
RESULTS = HERE.parent / "docs" / "results"
Cell = Callable[[pd.DataFrame], pd.Series]


def read(*names: str) -> pd.DataFrame:
    """Published summaries, one below another."""
    return pd.concat([pd.read_csv(RESULTS / f"{name}.csv") for name in names], ignore_index=True)


def markdown(table: pd.DataFrame) -> str:
    """A table of text, with its index as the first columns."""
    rows = table.fillna("").reset_index().astype(str)
    lines = [list(map(str, rows.columns)), ["---"] * rows.shape[1], *rows.to_numpy().tolist()]
    return "".join(f"|{'|'.join(line)}|\n" for line in lines)


def number(column: str, digits: int = 3) -> Cell:
    """Cells with one measure."""
    return lambda rows: rows[column].map(f"{{:.{digits}f}}".format, na_action="ignore")


def spread(rows: pd.DataFrame, cell: Cell, index: str | list[str], columns: str) -> pd.DataFrame:
    """One cell for each row, laid out in the study's own order."""
    rows = rows.assign(cell=cell(rows)).dropna(subset="cell")
    return rows.pivot_table("cell", index, columns, aggfunc="first", sort=False)


def measures(rows: pd.DataFrame, **columns: str) -> pd.DataFrame:
    """Several measures of each scenario and sample size."""
    cells = {title.replace("_", " "): number(column) for title, column in columns.items()}
    return rows.assign(**cells).set_index(["scenario", "n"])[list(cells)]


def rejections(rows: pd.DataFrame, digits: int = 3) -> pd.DataFrame:
    """Each method's rejection rate."""
    return spread(rows, number("rejection_rate", digits), "scenario", "method")


def sizes(*names: str) -> pd.DataFrame:
    """The flat test's rejections and warnings, beside the rejections of "no-effect"."""
    rows = read(*names)
    other = rows["method"] == "no-effect"
    flat = measures(
        rows[~other],
        flat="rejection_rate",
        warns="warning_rate",
        flat_and_no_warning="silent_rejection_rate",
    )
    return pd.concat([flat, measures(rows[other], **{"no-effect": "rejection_rate"})], axis=1)


def ablation() -> pd.DataFrame:
    """Each step of the fit, taken away in turn."""
    table = read("ablation").set_index("variant").iloc[:, :4].map("{:.2f}".format)
    return table.set_axis(["nonlinear", "interactions", "20 weak confounders", "power"], axis=1)


def shapes() -> pd.DataFrame:
    """The band on curves with sharp features, and on smooth ones."""
    rows = read("shapes").set_index(["curve", "replicates"])
    return rows.drop(columns="width").map("{:.2f}".format)


def marked_if_tuned(rows: pd.DataFrame, column: str) -> pd.Series:
    """The names in this column, saying which the defaults were tuned on."""
    return rows[column] + rows["tuned_on"].map({True: ", tuned on", False: ""})


def cohorts() -> pd.DataFrame:
    """The band and the test on real covariates, beside the conventional regression's band."""
    rows = read("cohorts")
    rows.index = marked_if_tuned(rows, "table")
    titles = {
        "coverage": "coverage",
        "width": "width",
        "regression_coverage": "the regression's coverage",
        "regression_width": "its width",
        "size": "size",
        "silent_size": "and no warning",
        "power": "power",
        "widest_over_narrowest": "widest / narrowest",
    }
    return titled(rows, titles).rename_axis("dose")


def worlds(by: str) -> pd.DataFrame:
    """The band and the test in random worlds, by outcome or by shape."""
    rows = read("worlds").query("by == @by").set_index("group").rename_axis(by)
    titles = {"silent_miss": "misses in silence", "silent_size": "and no warning"}
    table = rows[["coverage", "silent_miss", "width", "size", "silent_size", "warns"]]
    if by == "shape":
        table = table[["coverage", "silent_miss"]]
    return table.rename(columns=titles).map("{:.2f}".format)


def worlds_variants() -> pd.DataFrame:
    """Other targets, and the band without each of two parts. Widths are in parentheses."""

    def cell(rows: pd.DataFrame) -> pd.Series:
        return number("coverage", 2)(rows) + rows["width"].map(" ({:.2f})".format)

    return spread(read("worlds-variants"), cell, "group", "by").rename_axis("band")


def titled(rows: pd.DataFrame, titles: dict[str, str]) -> pd.DataFrame:
    """These columns under their titles, to two decimals."""
    return rows[list(titles)].rename(columns=titles).map("{:.2f}".format, na_action="ignore")


def monotone() -> pd.DataFrame:
    """The monotone band of the curve in each group of worlds, and of the other targets in all."""
    rows = read("monotone").query("target == 'curve' or group == 'all'")
    rows.index = rows["group"].mask(rows["group"] == "all", "all, " + rows["target"])
    titles = {
        "coverage": "coverage",
        "default_coverage": "the default's",
        "width": "width, over the default's",
    }
    return titled(rows, titles).rename_axis("worlds")


def doses() -> pd.DataFrame:
    """How often the limits of a target dose hold, and the best dose's interval."""
    rows = read("doses").set_index("group").rename_axis("worlds")
    titles = {
        "lower_holds": "lower limit holds",
        "upper_holds": "upper limit holds",
        "distance": "distance",
        "best_holds": "best dose covered",
        "best_width": "its width",
    }
    return titled(rows[:"J or umbrella"], titles)


def dose_groups() -> pd.DataFrame:
    """The coverage of the dose groups' intervals, and the size of their test of trend."""
    rows = read("dose-groups").set_index("design")[["means", "differences", "ratios", "size"]]
    return rows.map("{:.2f}".format, na_action="ignore")


def published() -> pd.DataFrame:
    """The band and the test in designs from other people's code."""
    rows = read("published")
    rows.index = marked_if_tuned(rows, "design")
    titles = {
        "coverage": "coverage",
        "silent_miss_rate": "misses in silence",
        "size": "size",
        "silent_rejection_rate": "and no warning",
        "warning_rate": "warns",
    }
    return titled(rows, titles).rename_axis("design")


def comparators() -> pd.DataFrame:
    """Each test's rejections, then each band's coverage, central width and whole width."""
    rows = read("comparators")

    def cell(rows: pd.DataFrame) -> pd.Series:
        widths = " (" + number("central_width", 2)(rows) + ", " + number("width", 2)(rows) + ")"
        return number("coverage", 2)(rows) + widths

    bands = spread(rows, cell, "scenario", "method")
    tests = rejections(rows, 2).rename(columns={"default": "our test"})
    return tests.join(bands.rename(columns={"default": "our band"}))


def designs() -> pd.DataFrame:
    """Size and coverage when the fit is told of the design, and size if rows are dropped."""
    rows = read("missing", "rates-strata")
    dropping = rows["method"] == "drop"
    told = measures(rows[~dropping], size="rejection_rate", coverage="coverage")
    dropped = measures(
        rows[dropping & ~rows["scenario"].str.contains("imputations")],
        size_if_dropped="rejection_rate",
        and_no_warning="silent_rejection_rate",
    )
    return told.join(dropped).droplevel("n")


def censored() -> pd.DataFrame:
    """Size and coverage with a time to event."""
    rows = read("censored")
    curve = rows["method"] == "curve"
    centered = measures(
        rows[~curve], size="rejection_rate", coverage="coverage", warns="warning_rate"
    )
    centered.insert(0, "replicates", rows.loc[~curve, "replicates"].to_numpy())
    return centered.join(measures(rows[curve], coverage_of_the_curve="coverage")).droplevel("n")


def shifts() -> pd.DataFrame:
    """Each shift's bias, standard error and coverage."""
    rows = read("shifts").set_index(["world", "shift"])
    columns = {"truth": "truth", "bias": "bias", "std_error": "standard error"}
    table = rows[[*columns, "coverage", "warns"]].rename(columns=columns)
    return table.map("{:z.3f}".format)


def additive() -> pd.DataFrame:
    """The additive band's coverage, and its width as a share of two others'."""
    rows = read("additive").set_index("world")
    for other in ("default", "regression"):
        rows[f"width over {other}"] = rows["width"] / rows[f"{other}_width"]
    columns = ["coverage", "size", "warns", "width over default", "width over regression"]
    return rows[columns].map("{:.2f}".format)


def slopes() -> pd.DataFrame:
    """The coverage of the average slope's interval."""
    rows = read("effects").query("measure == 'slope'").assign(n=500)
    return measures(rows, covers="coverage", warns="warning_rate").droplevel("n")


def sensitivity() -> pd.DataFrame:
    """Coverage under a hidden confounder, without and with the allowance for it."""
    row = read("effects").query("measure == 'bounds'").iloc[0]
    cells = {x: [row[f"{x}_naive"], row[f"{x}_bound"]] for x in ("slope", "contrast")}
    table = pd.DataFrame.from_dict(cells, orient="index", columns=["without", "with"])
    return table.map("{:.2f}".format).rename_axis("estimand")


def subgroups() -> pd.DataFrame:
    """The subgroups' coverage, and the rejections of the test of parallel curves."""
    shared = read("effects").query("measure == 'subgroups'")
    shared["scenario"] = shared["scenario"].replace(
        {"subgroups": "one bent curve", "NHEFS": "one curve, NHEFS covariates"}
    )
    rows = pd.concat([shared, read("subgroups")]).set_index("scenario")
    titles = {"coverage": "coverage", "rejection_rate": "rejects", "warning_rate": "warns"}
    return titled(rows, titles)


def regression() -> pd.DataFrame:
    """The conventional regression's coverage, where its model is right."""
    rows = read("regression").set_index("design")
    return rows[["curve", "contrasts or ratios", "pointwise"]].map("{:.2f}".format)


def power() -> pd.DataFrame:
    """Power by class, with the mean over the curves."""
    table = read("power").pivot_table("rejection_rate", "scenario", "method", sort=False)
    table.loc["**mean**"] = table.mean()
    return table.map("{:.2f}".format).rename_axis("curve")


def paper() -> pd.DataFrame:
    """Size and power at the least and the greatest sample size, with either set of learners."""
    rows = pd.concat(
        read(name).assign(learners=learners)
        for name, learners in (("paper-fast", "default"), ("paper-recipe", "the paper's"))
    ).query("n in (100, 500) and method != 'default'")
    kind = rows["scenario"].map({"setting-1": "size", "setting-2": "power"})
    rows = rows.assign(column=kind + ", n = " + rows["n"].astype(str))
    return spread(rows, number("rejection_rate"), ["learners", "method"], "column")


def with_errors(column: str) -> Cell:
    """Cells with one measure, and its Monte Carlo error in parentheses."""
    return lambda rows: number(column)(rows) + " (" + number(f"{column}_se")(rows) + ")"


def classes() -> pd.DataFrame:
    """The worked comparison's rejection rates."""
    return spread(read("classes"), with_errors("rejection_rate"), ["shape", "effect"], "method")


def double_robustness() -> pd.DataFrame:
    """The curve's bias, by the two nuisances' errors."""
    rows = read("double-robustness")
    rows["column"] = "density " + rows["density"]
    return spread(rows, with_errors("bias"), ["n", "regression"], "column")


def minimal() -> pd.DataFrame:
    """Each recipe's rejections and coverage with their Monte Carlo errors, and its band's width."""
    rows = read("minimal-size", "minimal")
    cells = {
        "rejects": with_errors("rejection_rate"),
        "covers": with_errors("coverage"),
        "width": number("width", 2),
    }
    tables = [
        spread(rows, cell, ["scenario", "measure"], "method").add_prefix(f"{title}, ")
        for title, cell in cells.items()
    ]
    return pd.concat(tables, axis=1)


def headline() -> pd.DataFrame:
    """The README's figures. Each is over the whole of its study, beside its worst case."""
    flat = read("size-small", "size", "size-weak", "size-clusters")["rejection_rate"]
    failing = read("limits", "outside")["rejection_rate"]
    random = read("worlds").set_index("group")
    outcomes, curves = (random[random["by"] == x] for x in ("outcome", "shape"))
    real = read("cohorts")
    usual, narrower = real["regression_coverage"], real["regression_width"] / real["width"]
    powers = read("power").pivot_table("rejection_rate", "scenario", "method")
    ours, rivals = powers["adaptive"], powers.drop(columns=["adaptive", "oracle kappa"]).mean()
    rows = {
        ("Size of the flat test at 0.05", "size"): (
            f"{flat.mean():.2f} over {len(flat)} scenarios, most of them tuned on",
            f"{flat.max():.2f}, but up to {failing.max():.2f} in [harder designs]"
            "(docs/calibration.md#where-the-test-fails)",
        ),
        ("Size of the test of the true curve, in random worlds", "random-worlds"): (
            f"{outcomes['size'].mean():.2f} over {outcomes['replicates'].sum():,} worlds",
            f"{outcomes['size'].max():.2f} ({outcomes['size'].idxmax()})",
        ),
        ("Coverage of the 95% band, in random worlds", "random-worlds"): (
            f"{outcomes['coverage'].mean():.2f} over the same worlds",
            f"{curves['coverage'].min():.2f} ({curves['coverage'].idxmin()})",
        ),
        ("Coverage on real covariates, with smooth curves", "real-cohorts"): (
            f"{real['coverage'].mean():.2f} over {len(real)} cohorts, {real['tuned_on'].sum()} of "
            f"them tuned on. A spline regression covers {usual.mean():.2f}, at "
            f"{narrower.mean():.2f} of the width.",
            f"{real['coverage'].min():.2f}",
        ),
        ("Power with 300 rows", "power"): (
            f"{ours.mean():.2f} over {len(ours)} curves, against {rivals.max():.2f} for the best "
            "of the other classes that are not told the curve",
            f"{ours.min():.2f} ({ours.idxmin()})",
        ),
    }
    linked = {f"[{what}](docs/calibration.md#{place})": x for (what, place), x in rows.items()}
    table = pd.DataFrame.from_dict(linked, orient="index", columns=["Mean", "Worst"])
    return table.rename_axis("Measure")


TABLES: dict[str, Callable[[], pd.DataFrame]] = {
    "headline": headline,
    "size": lambda: sizes("size-small", "size", "size-weak", "size-clusters", "no-effect"),
    "limits": lambda: sizes("limits", "outside"),
    "ablation": ablation,
    "cohorts": cohorts,
    "power": power,
    "no-effect": lambda: rejections(read("no-effect-power"), 2),
    "panels": lambda: rejections(read("panels", "panels-3", "panels-2")),
    "worlds": lambda: worlds("outcome"),
    "worlds-shapes": lambda: worlds("shape"),
    "worlds-variants": worlds_variants,
    "monotone": monotone,
    "doses": doses,
    "dose-groups": dose_groups,
    "published": published,
    "shapes": shapes,
    "comparators": comparators,
    "slopes": slopes,
    "sensitivity": sensitivity,
    "subgroups": subgroups,
    "regression": regression,
    "shifts": shifts,
    "additive": additive,
    "designs": designs,
    "censored": censored,
    "paper": paper,
    "minimal": minimal,
    "classes": classes,
    "double-robustness": double_robustness,
}


def main(folder: Path) -> None:
    """Publish every study that has run."""
    for summary in folder.glob("*-results/summary.csv"):
        shutil.copy(summary, RESULTS / f"{summary.parent.name.removesuffix('-results')}.csv")
    for page in [HERE.parent / "README.md", *RESULTS.parent.glob("*.md")]:
        text = re.sub(
            r"(<!-- table: (\S+) -->\n).*?(<!-- end -->)",
            lambda match: f"{match[1]}\n{markdown(TABLES[match[2]]())}\n{match[3]}",
            page.read_text(encoding="utf-8"),
            flags=re.DOTALL,
        )
        page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else HERE)
