# Writes designs.csv, and in designs.json what survey, sandwich and mitools make of it.
# Run it in this folder: Rscript designs.R
suppressMessages({
  library(survey)
  library(sandwich)
  library(mitools)
})
set.seed(1)
n <- 480
row <- seq_len(n) - 1
d <- data.frame(
  stratum = row %/% 48, psu = row %/% 12 %% 4, # each stratum numbers its own clusters
  firm = row %/% 20, year = row %% 20,
  wt = round(runif(n, 0.5, 3), 2), count = rpois(n, 2), w = round(rnorm(n), 3)
)
shock <- function(group) rnorm(max(group) + 1)[group + 1]
d$domain <- as.integer(shock(row %/% 12) > 0 & runif(n) < 0.8)
d$dose <- round(0.5 * d$w + shock(d$firm) + shock(d$year) + rnorm(n), 3)
d$y <- round(0.3 * d$dose + d$w + d$stratum / 3 + shock(d$firm) + shock(d$year) + rnorm(n), 3)
for (k in 1:3) d[[paste0("y", k)]] <- round(d$y + (row %% 3 == 0) * rnorm(n, k - 2, 2), 3)
write.csv(d, "designs.csv", row.names = FALSE, quote = FALSE)

line <- y ~ dose + w
answer <- function(model, covariance = vcov(model), ...) {
  list(estimate = unname(coef(model)[1:3]), covariance = unname(covariance[1:3, 1:3]), ...)
}
clustered <- function(model, by) answer(model, vcovCL(model, by, type = "HC0", multi0 = FALSE))
design_of <- function(data, ids = ~psu) {
  svydesign(ids, strata = ~stratum, weights = ~wt, data = data, nest = TRUE)
}
pooled <- function(models, covariance) {
  found <- MIcombine(lapply(models, coef), lapply(models, covariance))
  answer(found, freedom = unname(found$df))
}
design <- design_of(d)
copies <- lapply(1:3, function(k) transform(d, y = d[[paste0("y", k)]]))
expanded <- d[rep(seq_len(n), d$count), ]
counted <- lm(line, expanded)
found <- list(
  survey = answer(svyglm(line, design), freedom = degf(design)),
  domain = answer(svyglm(line, subset(design, domain == 1))),
  "unclustered-domain" = answer(svyglm(line, subset(design_of(d, ~1), domain == 1))),
  "one-way" = clustered(lm(line, d), ~firm),
  "other-way" = clustered(lm(line, d), ~year),
  "two-way" = clustered(lm(line, d), ~ firm + year),
  "weighted-two-way" = clustered(lm(line, d, weights = wt), ~ firm + year),
  frequencies = answer(counted, vcovHC(counted, "HC0")),
  "clustered-frequencies" = clustered(counted, ~firm),
  imputations = pooled(lapply(copies, lm, formula = line), function(x) vcovCL(x, row, "HC0")),
  "imputed-domain" = pooled(
    lapply(copies, function(x) svyglm(line, subset(design_of(x), domain == 1))), vcov
  ),
  panel = clustered(lm(y ~ dose + w + factor(firm) + factor(year), d), ~firm),
  versions = sapply(
    c("survey", "sandwich", "mitools"), function(x) format(packageVersion(x)), simplify = FALSE
  )
)
jsonlite::write_json(found, "designs.json", digits = 12, auto_unbox = TRUE, pretty = TRUE)
