# Times cv.glmnet on the problem that hal_glmnet.py wrote to a folder, and writes the fit there.
arguments <- commandArgs(trailingOnly = TRUE)
folder <- arguments[1]
family <- arguments[2]
repeats <- as.integer(arguments[3])
suppressMessages(library(glmnet))

read <- function(name) {
  path <- file.path(folder, name)
  readBin(path, "double", file.size(path) / 8)
}
write <- function(name, values) writeBin(as.double(values), file.path(folder, name))

y <- read("y")
x <- matrix(read("design"), nrow = length(y))
fold <- read("fold")
penalties <- read("penalties")

seconds <- Inf
for (run in seq_len(repeats)) {
  time <- system.time(
    fit <- cv.glmnet(x, y, family = family, lambda = penalties, foldid = fold, standardize = FALSE)
  )
  seconds <- min(seconds, time[["user.self"]] + time[["sys.self"]])
}
write("seconds", seconds)
write("coefs", as.matrix(coef(fit$glmnet.fit)))
write("deviance", fit$cvm)
