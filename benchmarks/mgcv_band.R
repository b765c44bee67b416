# Time what an analyst would run in R: one additive model, its test of the dose's smooth, and a
# simultaneous band from 9,999 draws of the coefficients. It prints the elapsed seconds.
# Usage: Rscript mgcv_band.R FILE, for a CSV with the columns y and a, and then the covariates.
suppressMessages(library(mgcv))
table <- read.csv(commandArgs(trailingOnly = TRUE)[1])

analyze <- function(rows) {
  smooths <- sprintf("s(%s)", setdiff(names(rows), "y"))
  model <- bam(reformulate(smooths, "y"), data = rows, discrete = TRUE, nthreads = 1)
  pvalue <- summary(model)$s.table["s(a)", "p-value"]
  smooth <- model$smooth[[1]]
  own <- smooth$first.para:smooth$last.para
  basis <- PredictMat(smooth, data.frame(a = seq(min(rows$a), max(rows$a), length.out = 100)))
  covariance <- vcov(model)[own, own]
  error <- sqrt(rowSums((basis %*% covariance) * basis))
  draws <- basis %*% t(rmvn(9999, rep(0, length(own)), covariance))
  critical <- quantile(apply(abs(draws) / error, 2, max), 0.95)
  list(pvalue = pvalue, band = drop(basis %*% coef(model)[own]) + critical * error %o% c(-1, 1))
}

invisible(analyze(head(table, 300))) # loads what mgcv needs, which is not timed
cat(system.time(analyze(table))[["elapsed"]])
