# Writes answers.json: what R's survey package makes of survey.csv.
# Run `Rscript answers.R` in this folder. It needs the packages survey, MASS and jsonlite.
suppressPackageStartupMessages(library(survey))
options(survey.replicates.mse = TRUE)

data <- read.csv("survey.csv", stringsAsFactors = TRUE)
for (flag in c("responded", "coastal", "followed")) data[[flag]] <- data[[flag]] == "True"
totals <- read.csv("totals.csv")
known <- function(name) with(totals[totals$variable == name, ], setNames(total, level))
answers <- list()

# Covariances are kept as their upper triangles, by rows.
answer <- function(fit, ..., value = coef(fit), cov = vcov(fit)) {
  cov <- as.matrix(cov)
  list(value = as.vector(value), cov = cov[lower.tri(cov, diag = TRUE)], ...)
}
tested <- function(test) {
  list(statistic = as.vector(test$statistic), df = as.vector(test$parameter),
       p_value = as.vector(test$p.value))
}
towns <- function(weights = data$w) {
  svydesign(~psu, strata = ~region, weights = weights, data = data)
}
design <- towns()

# Designs ----

two_totals <- function(design, ...) answer(svytotal(~ age + last_income, design), ...)
with_df <- function(design) two_totals(design, df = degf(design))
answers$independent <- with_df(svydesign(~1, weights = ~w, data = data))
answers$stratified <- with_df(svydesign(~1, strata = ~region, fpc = ~residents, data = data))
answers$clustered <- with_df(svydesign(~psu, weights = ~w, data = data))
answers$first_stage_fpc <- with_df(
  svydesign(~town, strata = ~region, fpc = ~towns, weights = ~w, data = data, nest = TRUE))
data$row <- seq_len(nrow(data))
stages <- svydesign(~ psu + row, strata = ~region, fpc = ~ towns + people, data = data)
answers$two_stages <- with_df(stages)

for (rule in c("certainty", "adjust", "average")) {
  options(survey.lonely.psu = rule)
  answers[[paste0("lonely_", rule)]] <- two_totals(
    svydesign(~psu, strata = ~lonely, weights = ~w, data = data))
}
options(survey.lonely.psu = "fail")

# Those of drawing 10 of 25 towns in each region, and 10 people in each town.
p <- 1 / data$w
joint <- outer(p, p) * ifelse(outer(data$psu, data$psu, "=="),
                              25 / 10 * (9 / 10) * data$people / (data$people - 1),
                              ifelse(outer(data$region, data$region, "=="), 9 / 10 * 25 / 24, 1))
diag(joint) <- p
unequal <- function(pps, ...) svydesign(~1, probs = p, pps = pps, data = data, ...)
one_total <- function(design) answer(svytotal(~last_income, design))
answers$yates_grundy <- one_total(unequal(ppsmat(joint, tolerance = 0), variance = "YG"))
answers$horvitz_thompson <- one_total(unequal(ppsmat(joint, tolerance = 0), variance = "HT"))
answers$poisson <- one_total(unequal(poisson_sampling(p)))
answers$two_phases <- one_total(
  twophase(list(~1, ~1), strata = list(~region, ~sex), fpc = list(~residents, NULL),
           subset = ~followed, data = data))

# Estimands and domains ----

means <- svymean(~ age + last_income, stages, deff = TRUE)
answers$means <- answer(means, deff = as.vector(deff(means)))
answers$ratio <- answer(svyratio(~income, ~last_income, design, na.rm = TRUE))
coast <- subset(design, coastal)
by_sex <- svyby(~last_income, ~sex, coast, svymean, covmat = TRUE)
answers$domains <- answer(by_sex, df = degf(coast),
                          limits = as.vector(confint(by_sex, df = degf(coast))))
answers$contrast <- answer(svycontrast(by_sex, list(quote(M - F), quote(log(M / F)))))
answers$crossed_domains <- answer(svyby(~age, ~ tenure + sex, design, svytotal, covmat = TRUE))

quantiles <- svyquantile(~last_income, design, c(0.25, 0.5, 0.9), qrule = "math")[[1]]
answers$quantiles <- list(value = as.vector(quantiles[, 1]), se = as.vector(quantiles[, 4]),
                          limits = as.vector(quantiles[, 2:3]))
answers$covariance <- answer(svyvar(~ age + last_income, design))

limits <- function(method) {
  one <- function(level) {
    confint(svyciprop(eval(bquote(~ I(band == .(level)))), design, method = method))
  }
  as.vector(t(sapply(0:2, one)))
}
answers$shares <- answer(svymean(~ factor(band), design), korn_graubard = limits("beta"),
                         logit = limits("xlogit"), wilson = limits("wilson"))

chi_squares <- function(design) {
  statistics <- c(rao_scott = "F", rao_scott_chisq = "Chisq", wald = "Wald",
                  adjusted_wald = "adjWald")
  tests <- lapply(statistics, function(s) tested(svychisq(~ region + band, design, statistic = s)))
  # R prints Pearson's statistic here, and not the corrected one that gives its p-value.
  tests$rao_scott_chisq$statistic <- with(tests$rao_scott_chisq, qchisq(p_value, df, lower = FALSE))
  tests
}
cells <- function(design) {
  answer(svymean(~ interaction(band, region), design), independence = chi_squares(design))
}
answers$table <- cells(design)

# Models ----

exact <- glm.control(epsilon = 1e-15, maxit = 100)
# glm's weights are those before its last step, so the fit starts again from its own solution.
fit_glm <- function(formula, design, family) {
  arguments <- list(formula, design, family = family, control = exact)
  do.call(svyglm, c(arguments, list(start = coef(do.call(svyglm, arguments)))))
}
regression <- function(formula, design, family) {
  fit <- fit_glm(formula, design, family)
  wald <- regTermTest(fit, ~region)
  answer(fit, df = fit$df.residual, p_value = as.vector(coef(summary(fit))[, 4]),
         limits = as.vector(confint(fit)),
         wald = list(statistic = as.vector(wald$Ftest), df = c(wald$df, wald$ddf),
                     p_value = as.vector(wald$p)))
}
answers$linear <- regression(last_income ~ age + region, design, gaussian())
answers$logistic <- regression(owner ~ age + region, design, quasibinomial())
answers$log_linear <- regression(band ~ age + region, design, quasipoisson())
# svyolr's Hessian is a finite difference, whose default step is too long for an age in years.
fine <- list(reltol = 1e-16, maxit = 1000, ndeps = rep(1e-6, 4))
answers$ordinal <- answer(svyolr(factor(band) ~ age + sex, design, control = fine))

# Calibration ----

size <- sum(known("sex"))
margins <- c("(Intercept)" = size, sexM = known("sex")[["M"]],
             setNames(known("region"), paste0("region", names(known("region"))))[-1])
calibrated <- function(design, ...) {
  calibrate(design, ~ sex + region + age, c(margins, age = known("age")[[1]]),
            epsilon = 1e-13, maxit = 200, ...)
}
counts <- function(name) setNames(data.frame(names(known(name)), known(name)), c(name, "Freq"))
raked <- function(design) {
  rake(design, list(~sex, ~region), list(counts("sex"), counts("region")),
       control = list(maxit = 200, epsilon = 1e-13))
}
weighted <- function(design, ...) {
  final <- weights(design, "sampling")
  answer(svytotal(~last_income, design), weights = as.vector(final)[seq(1, nrow(data), 20)], ...)
}
answers$poststratified <- weighted(postStratify(design, ~region, counts("region")))
answers$regression_estimator <- weighted(calibrated(design))

# For all else R's linearisation is approximate or absent. So an estimator made of R's functions is
# differentiated numerically in each PSU's weights, and R gives the variance of that total.
by_derivative <- function(estimator, step = 1e-4) {
  slope <- function(psu) {
    moved <- function(by) estimator(data$w * (1 + by * (data$psu == psu)))
    (moved(step) - moved(-step)) / (2 * step)
  }
  slopes <- do.call(rbind, lapply(unique(data$psu), slope))
  psus <- svydesign(~1, strata = ~region, weights = rep(1, nrow(slopes)),
                    data = data[!duplicated(data$psu), ])
  vcov(svytotal(slopes, psus))
}
distances <- list(
  raking = list(calfun = "raking"),
  logit = list(calfun = "logit", bounds = c(0.8, 1.2)),
  truncated = list(calfun = "linear", bounds = c(0.85, 1.15)))
for (name in names(distances)) {
  adjusted <- function(w) do.call(calibrated, c(list(towns(w)), distances[[name]]))
  total <- function(w) coef(svytotal(~last_income, adjusted(w)))
  answers[[name]] <- weighted(adjusted(data$w), cov = by_derivative(total))
}

# Nonresponse: the README's chain ----

chain <- function(w, ...) {
  data$weight <- w / mean(w)
  response <- glm(responded ~ age + tenure, quasibinomial(), data, weight, control = exact)
  data$weight <- w / fitted(response)
  respondents <- svydesign(~1, weights = ~weight, data = data[data$responded & w > 0, ])
  respondents <- calibrate(respondents, ~ sex + region, margins, calfun = "raking", epsilon = 1e-13)
  ratio <- coef(svyratio(~income, ~last_income, respondents, na.rm = TRUE))
  respondents <- update(respondents, filled = ifelse(is.na(income), ratio * last_income, income))
  coef(svyby(~filled, ~region, respondents, svymean))
}
answers$chain <- answer(value = chain(data$w), cov = by_derivative(chain))

# Replication ----

jackknife <- as.svrepdesign(design, "JKn")
answers$jackknife_chain <- answer(withReplicates(jackknife, chain))
answers$jackknife_raked <- weighted(raked(jackknife))
answers$jackknife_table <- cells(jackknife)
answers$jackknife_logistic <- regression(owner ~ age + region, jackknife, quasibinomial())
one_ratio <- function(design) answer(svyratio(~last_income, ~age, design), df = degf(design))
answers$jackknife_unstratified <- one_ratio(
  as.svrepdesign(svydesign(~psu, weights = ~w, data = data), "JK1", mse = FALSE))
answers$jackknife_fpc <- one_ratio(
  as.svrepdesign(svydesign(~psu, strata = ~region, fpc = ~towns, weights = ~w, data = data), "JKn"))

# For a total, every fully balanced set of half samples gives the same variance.
pairs <- svydesign(~psu, strata = ~pair, weights = ~w, data = data)
fay <- as.svrepdesign(pairs, "Fay", fay.rho = 0.5)
answers$half_samples <- two_totals(fay)

supplied <- function(design) {
  factors <- as.matrix(weights(design, "replication"))[!duplicated(data$psu), ]
  answer(svyby(~last_income, ~sex, calibrated(design), svymean, covmat = TRUE),
         factors = apply(factors, 2, c, simplify = FALSE), scale = design$scale * design$rscales)
}
answers$supplied_fay <- supplied(fay)
set.seed(1)
answers$supplied_bootstrap <- supplied(as.svrepdesign(design, "subbootstrap", replicates = 24))

# Multiple imputation ----

pooled <- mitools::MIcombine(
  lapply(1:3, function(version) svymean(reformulate(paste0("income_", version)), design)))
answers$pooled <- answer(pooled)

lines <- vapply(answers, jsonlite::toJSON, "", digits = I(13), auto_unbox = TRUE)
versions <- sprintf('"R %s, survey %s"', getRversion(), packageVersion("survey"))
entries <- sprintf('"%s": %s', c("versions", names(lines)), c(versions, lines))
writeLines(c("{", paste(entries, collapse = ",\n"), "}"), "answers.json")
