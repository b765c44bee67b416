"""Simulation studies: each method on each scenario, at each n, many times.

## The study's keys

A study is a TOML file, or a dict with the same keys. In a dict, components may be objects and
`null` a function. Every name and option is checked before the study starts.

| Key | Value |
|---|---|
| `format_version` | 1. A dict may leave it out. |
| `seed` | A whole number |
| `replicates` | Up to 1,000,000 |
| `sample_sizes` | A list of numbers from 20 to 10,000,000 |
| `scenarios` | A list of names, or of `{ scenario = "NAME", label = "LABEL" }` |
| `methods` | A list of one or more tables, as below |
| `title`, `alpha`, `level` | Optional. The last two are 0.05 and 0.95 by default. |
| `factors`, `baseline` | Optional, as below |
| `figure` | Optional defaults for the arguments of `StudyResult.figure` |

The data depend only on the seed, the scenario, n and the replicate's number, so adding a method or
a worker changes no result. Two scenario objects of the same class get the same random numbers.

## A method's keys

Each method has a `label`, and at least one of `test`, `band` and `estimate`. Methods with the same
fit options share one fit.

- `fit` has options of `causaldose.fit`, except the data, `n_jobs`, `progress` and `rng`. They
  override the scenario's `fit_options`. Write "none" for `max_ratio=None`, and `inf` or `-inf` for
  an open end of `exposure_range`.
- `test` and `band` have options of `Fit.test` and `Fit.band`, except `rng`. An empty table means
  the default. `null = "true-curve"` tests the scenario's own curve. For `by`, the covariates are
  called "w0", "w1" and so on.
- `oracle`, inside `test` or `band`, names the function class's argument to tune on the truth. That
  argument receives the scenario's `oracle_curve`, or else its `curve`.
- `estimate` has an `estimand`, and optionally `level` and `by`. A method with no test or band fits
  no curve, and runs as `causaldose.estimate` does.
- `true_nuisances` lists "outcome_mean", "density" or both. The truth replaces that learner, and the
  fit takes it as known, so it skips `soft-cap` and `second-order`.
- `nuisances` gives the truth with an error, as below. The fit skips nothing for it.
- `ignore` lists parts of the design to hide from the fit: "weights", "clusters", "fixed_effects",
  "strata" and "person_time".

## Factors and the baseline

`factors` gives each name a list of levels. A scenario or method that contains `{name}` is run at
every combination of the factors that it names. Its label stays the same, and the levels share their
random numbers. Each factor becomes a column of every table, empty in rows that do not use it.

Inside a longer text the level is pasted in as it is, so put quotes around a word:
`"paper('{shape}')"`. A value that is only `"{name}"` becomes the level itself, which may be a
number or a list. To cross the arguments of your own class, give it a name with
`causaldose.register`.

`baseline` is a method's label, and `StudyResult.differences` compares every other method with it.
If it has factors, methods are compared at the same levels. To hold it to one, write
`baseline = { method = "Sobolev", kappa = 10 }`.

## Nuisances with a chosen error

In `nuisances`, each of `outcome_mean` and `density` is "true", "wrong", or a number r. The error e
is then 0, 1 or n^-r. The regression is off by e (u + v / 4) standard deviations of the outcome, and
the log density by e u v. Here v is the tanh of the standardized dose, and u that of the
standardized covariates' sum over the root of their number. A risk's error is on the logit scale,
and a rate's on the log scale.

The default `second-order` step removes nearly all the bias of so smooth an error, so give
`fit = { adjustments = [] }` to see it. The slope and the null "no-effect" need other regressions,
so they use the default learner and warn.

## An estimand's true value

The study takes it from the first of these that the scenario has, and says which in `truth_source`:

1. `true_value(estimand)`, unless it returns None, or the method has `by` or `exposure_range`.
2. `outcome_mean`. The estimand is run on about 200,000 rows, with noiseless outcomes and the true
   regression.
3. `curve`, with `effect_varies = False`. The same is done, with the curve as every row's
   regression.

Every built-in scenario has one of the last two, except `panel` with an effect on a binary or count
outcome. The study refuses to start if the scenario has none. It also refuses if noise in the
outcomes would change the answer, as for a quantile or a correlation. With `curve`, it refuses if
adding a function of the covariates would. In these cases, and for an estimand with columns of its
own, write `true_value`.

A computed value has four limitations:

- It comes from the estimand's own code, so it cannot reveal that the code answers the wrong
  question.
- It has a Monte Carlo error, `truth_se`, which is included in `bias_se`.
- If the estimand fits further regressions, as `slope` does, it depends on the default learners,
  fitted to 20,000 rows. `truth_source` says so.
- It is the population's value, but a shift keeps doses within each replicate's range. With an
  unbounded dose and a small n, that shows as a little bias.

## The output folder

| File | Contents |
|---|---|
| `report.html` | The summary, figures, failures, warnings and design |
| `summary.csv`, `replicates.csv`, `bands.csv` | Those tables of `StudyResult` |
| `estimates.csv`, `differences.csv` | The same, for any estimands and baseline |
| `pvalues-null.png`, `pvalues-alternative.png`, `bands.png` | A long one goes on in `NAME-2.png`. |
| `study.json`, `store.jsonl` | The raw results, from which the rest is rebuilt |
| `.lock` | It keeps a second run out of the folder. |

`study.json` has `format_version`, `title`, `replicates`, `design`, `facts`, and the factors and
other settings of the tables. For each scenario and method, `facts` holds whether the null is true,
any estimand's true value, and the true curve on an axis of doses. The axis is the band's `at`, or
else the dose's levels if there are at most 12. Otherwise it is 41 evenly spaced doses over the
central 99%, or over a smaller `span`.

`store.jsonl` has a line for each `scenario`, `n` and `replicate`, with its `seed`, and a further
one for methods that were added. An unfinished last line is run again. The results are under
`methods`:

- `band` is the lower limit, estimate and upper limit on the axis, as little-endian 32-bit floats in
  base64. It is NaN beyond the replicate's doses.
- `error` is the estimate less the truth, encoded in the same way.
- An infinite width is `null`.
- `estimates` holds lists, with an entry for each of an estimand's numbers.
"""

from causaldose.study.result import StudyResult, load_study
from causaldose.study.run import run_study

__all__ = ["StudyResult", "load_study", "run_study"]
