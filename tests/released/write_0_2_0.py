"""How the files in 0.2.0/ were written: run there, with that release first on PYTHONPATH.

The other study files, examples.md, plugins/ and ../scaffolds are copies of the release's own.
Never write them again with a later release. Users hold files like these.
"""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from designs_0_2_0 import DESIGNS, fitted, numbers

import causaldose as cd
from causaldose.study import run_study

assert cd.__version__ == "0.2.0"
warnings.simplefilter("ignore")
rng, n = np.random.default_rng(0), 240
age, noise, shift = rng.normal(size=(3, n))
dose, school = age / 3 + shift, np.arange(n) // 4
y = np.sin(dose) + age + noise + rng.normal(size=n)[school] / 2
years = rng.uniform(0.5, 3, n)
table = pd.DataFrame({"age": age, "dose": dose, "y": y, "years": years}).round(3)
lost = rng.uniform(size=n) < np.where(age > 0, 0.3, 0.1)
table = table.assign(
    sex=rng.choice(["F", "M"], n),
    status=np.where(y > 0, "yes", "no"),
    score=np.where(y > 0, 5, 2),
    events=rng.poisson(years * np.exp((dose + age) / 4)),
    weight=1 + np.arange(n) % 3,
    school=school,
    district=school // 10,
    y_lost=table.y.mask(lost),
    age_lost=table.age.mask(rng.uniform(size=n) < 0.05),
)
table.assign(events_lost=table.events.mask(lost)).to_csv("table.csv", index=False)

found = {design: numbers(fitted(design)) for design in DESIGNS}
lines = (f"{json.dumps(design)}: {json.dumps(values)}" for design, values in found.items())
Path("numbers.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")

stored = {}
for design in ("binary", "rates", "panel", "missing-outcomes", "imputations"):
    fit = fitted(design, grid=6)
    fit.save(f"{design}.fit")
    stored[design] = numbers(fit)
    more = {"calibrate": True, "n_replicates": 5, "contrast": (0, 1)} if design == "binary" else {}
    fit.analyze(
        at=[-1, 0, 1], n_resamples=199, by="sex", average_slope=True, sensitivity=True, **more
    ).save(f"{design}.json")
lines = (f"{json.dumps(design)}: {json.dumps(values)}" for design, values in stored.items())
Path("numbers-of-fits.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")

Path("designs.toml").write_text("""\
format_version = 1
seed = 1
replicates = 2
sample_sizes = [200]
scenarios = ["rates", "missing-outcomes", "stratified"]

[[methods]]
label = "linear"
fit = { outcome_learner = "glm", exposure_learner = "normal" }
test = { null = "no-effect", n_resamples = 199 }
band = { n_resamples = 199 }
""")
run_study("designs.toml", n_jobs=1)
for bulky in Path("designs-results").iterdir():
    if bulky.suffix in (".png", ".html", ""):
        bulky.unlink()
