# Rscript report.R FOLDER RAKED: the report of workloads/survey_report.py.
suppressMessages(library(survey))
arguments <- commandArgs(TRUE)
files <- list.files(arguments[1], full.names = TRUE)
data <- as.data.frame(lapply(setNames(files, basename(files)), function(file) {
  readBin(file, "double", file.size(file) / 8)
}))
named <- function(stem) grep(paste0("^", stem, "[0-9]"), names(data), value = TRUE)
margins <- named("margin")
data[c(margins, named("answer"))] <- lapply(data[c(margins, named("answer"))], factor)

# Without degf, survey finds the rank of the replicate weights, here and for every domain.
design <- svrepdesign(
  variables = data[setdiff(names(data), named("rep"))], repweights = as.matrix(data[named("rep")]),
  weights = data$w, combined.weights = TRUE, type = "other", scale = 4 / 80, rscales = rep(1, 80),
  mse = FALSE, degf = 79
)
if (as.logical(arguments[2])) {
  totals <- lapply(margins, function(name) {
    levels <- levels(data[[name]])
    setNames(data.frame(levels, 10 * nrow(data) / length(levels)), c(name, "Freq"))
  })
  control <- list(maxit = 100, epsilon = 1e-9)
  design <- rake(design, lapply(margins, reformulate), totals, control, compress = FALSE)
}

show <- function(estimate) {
  for (numbers in list(coef(estimate), SE(estimate))) cat(sprintf("%.17g", unlist(numbers)), "\n")
}
for (y in named("amount")) show(svymean(reformulate(y), design))
for (y in named("amount")) show(svyby(reformulate(y), ~margin3, design, svymean))
for (y in named("amount")) show(svyby(reformulate(y), ~margin2, design, svytotal))
for (y in named("answer")) show(svyby(reformulate(y), ~margin1, design, svymean))
for (y in named("amount")[1:5]) show(svyratio(reformulate(y), ~size, design))
for (y in named("flag")) {
  show(svyglm(reformulate(c("age", "size", "urban"), y), design, family = quasibinomial()))
}
