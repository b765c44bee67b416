# Writes regression.json: standardized spline regressions of designs.csv and censored.csv, at their
# knots. Standard errors come from differentiating the whole estimate by each row's weight.
# Run it in this folder: Rscript regression.R
suppressMessages({
  library(survey)
  library(survival)
  library(splines)
})
knots <- c(-1.5, -0.4, 0.4, 1.5)
bent <- function(x) ns(x, knots = knots[2:3], Boundary.knots = knots[c(1, 4)])
influence_of <- function(estimate, weights) {
  base <- estimate(weights)
  nudged <- function(i) (estimate(replace(weights, i, weights[i] + 1e-5)) - base) / 1e-5
  t(sapply(seq_along(weights), nudged))
}

d <- read.csv("designs.csv")
d$high <- as.integer(d$y > 1.5)
d$spline <- bent(d$dose)
linear <- function(outcome, family) {
  columns <- cbind(1, d$spline, d$w)
  estimate <- function(wt) {
    beta <- glm.fit(columns, d[[outcome]], wt, family = family, control = list(epsilon = 1e-14))$coef
    at <- function(a) family$linkinv(beta[1] + sum(bent(a) * beta[2:4]) + d$w * beta[5])
    sapply(knots, function(a) weighted.mean(at(a), wt))
  }
  design <- svydesign(~psu, strata = ~stratum, weights = ~wt, data = d, nest = TRUE)
  model <- svyglm(reformulate(c("spline", "w"), outcome), design, family = family)
  list(
    curve = estimate(d$wt),
    error = unname(SE(svytotal(influence_of(estimate, d$wt), design))),
    wald = 3 * c(regTermTest(model, "spline")$Ftest)
  )
}

s <- read.csv("censored.csv")
s <- s[s$time > s$entry, ]
s$group <- s$dose # here `w` is the exposure
up_to <- function(s, end) transform(s, status = status * (time <= end), time = pmin(time, end))
cohort <- s
untied <- transform(s, time = time - seq_along(time) / 1e5) # R shares no ties between the causes
untied <- up_to(untied, with(untied, max(time[status == 1 & time <= 5])))
everyone <- function(a) data.frame(w = a, group = 0:2)
cox <- function(formula, value, s = up_to(cohort, 5), errors = TRUE) {
  estimate <- function(wt) {
    s$wt <- wt
    s$id <- seq_along(wt)
    environment(formula) <- environment()
    model <- coxph(formula, s, weights = wt, id = id, robust = FALSE, eps = 1e-12, toler.chol = 1e-13)
    shares <- tapply(wt, s$group, sum) / sum(wt)
    sapply(knots, function(a) sum(shares * value(survfit(model, everyone(a), se.fit = FALSE))))
  }
  ones <- rep(1, nrow(s))
  found <- list(curve = estimate(ones))
  if (errors) found$error <- sqrt(colSums(influence_of(estimate, ones)^2))
  found
}
risk <- function(x) 1 - x$surv[nrow(x$surv), ]
area <- function(x) colSums(diff(c(0, x$time)) * rbind(1, head(x$surv, -1)))
incidence <- function(x) x$pstate[length(x$time), , 2]

found <- list(
  linear = linear("y", gaussian()),
  logistic = linear("high", quasibinomial()),
  poisson = linear("count", quasipoisson()),
  risk = cox(Surv(time, status > 0) ~ bent(w) + group, risk),
  late = cox(Surv(entry, time, status > 0) ~ bent(w) + group, risk),
  restricted = cox(Surv(time, status > 0) ~ bent(w) + group, area),
  competing = cox(Surv(time, factor(status)) ~ bent(w) + group, incidence, untied, errors = FALSE),
  versions = sapply(c("survey", "survival"), function(x) format(packageVersion(x)), simplify = FALSE)
)
jsonlite::write_json(found, "regression.json", digits = 8, auto_unbox = TRUE, pretty = TRUE)
