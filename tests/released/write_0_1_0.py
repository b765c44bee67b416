"""How the files in 0.1.0/ were written: run there, with that release first on PYTHONPATH.

The other study files, examples.md and ../scaffolds are copies of the release's own.
Never write them again with a later release. Users hold files like these.
"""

import re
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import causaldose as cd
from causaldose.study import run_study

rng = np.random.default_rng(0)
age, noise, shift = rng.normal(size=(3, 150))
dose = age / 3 + shift
table = pd.DataFrame({"age": age, "dose": dose, "y": np.sin(2 * dose) + age + noise / 2}).round(3)
table["status"] = np.where(table.y > 0, "yes", "no")
table.to_csv("table.csv", index=False)
table = pd.read_csv("table.csv")

roles = {"exposure": "dose", "covariates": ["age"], "rng": 1}
quick = {"outcome_learner": "glm", "exposure_learner": "normal"}
small = {"n_resamples": 199, "at": [-1, 0, 1]}
fit = cd.fit(table, outcome="y", **roles, **quick)
fit.analyze(**small).save("continuous.json")
cd.fit(table, outcome="status", **roles, **quick).analyze(**small).save("binary.json")
with warnings.catch_warnings(action="ignore"):
    fit.analyze(roughness=0, **small).save("no-band.json")
survey = table.assign(
    dose=table.dose.round().clip(-2, 2),
    y=table.y.where(table.index % 30 > 0),
    region=np.resize(["north", "south", "west"], 150),
    weight=1 + table.index % 4,
    school=table.index // 3,
)
design = {"covariates": ["age", "region"], "weights": "weight", "cluster": "school"}
with warnings.catch_warnings(action="ignore"):
    fit = cd.fit(survey, outcome="y", missing="drop", **roles | design, **quick)
fit.analyze(null="linear", target="contrast", reference=0, estimator="tmle", n_resamples=199).save(
    "survey.json"
)
command = (
    "analyze table.csv --outcome y --exposure dose --covariates age --seed 1 --n-resamples 199 "
    "--outcome-learner glm --exposure-learner normal --json command-line.json"
)
main = "from causaldose.cli import main; main()"
subprocess.run([sys.executable, "-c", main, *command.split()], check=True)

for name in ("designs", "paper-fast", "targets"):
    text = (Path(cd.__file__).parents[2] / "studies" / f"{name}.toml").read_text()
    text = re.sub(r"replicates = \d+", "replicates = 1", text)
    text = re.sub(r"sample_sizes = .*", "sample_sizes = [100]", text)
    text = re.sub(r"(scenarios = \[\n.*\n)(.*,\n)*", r"\1", text)
    Path(f"{name}.toml").write_text(text)
run_study("designs.toml", replicates=2, n_jobs=1)
for bulky in Path("designs-results").iterdir():
    if bulky.suffix in (".png", ".html", ""):
        bulky.unlink()
