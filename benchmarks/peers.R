# Rscript peers.R WORK FILE REPEATS: evaluates WORK with FILE as d, and prints JSON with the CPU seconds and the answers.
arguments <- commandArgs(TRUE)
d <- read.csv(arguments[2])
base <- y ~ trt + baseline + age + female + factor(race) + diabetes + cvd

three_level <- function(d) {
  first <- sapply(split(d, d$study), function(one) coef(summary(lme4::lmer(update(base, ~ . + (1 + baseline || centre)), one)))["trt", 1:2])
  whole <- lme4::lmer(update(base, ~ . + size_mean + size_sd + order + (1 + trt || study) + (1 + baseline || centre)), d)
  c(weighted.mean(first[1, ], first[2, ]^-2), coef(lm(base, d))[["trt"]], lme4::fixef(whole)[["trt"]])
}
likelihood_and_coefficients <- function(m, names) {
  b <- nlme::fixef(m)
  c(logLik(m), (if (is.list(b)) b$cond else b)[names])
}
posterior_median <- function(d, tau = (1:400 - 0.5) / 100) {  # under a half-normal prior with the scale 0.5
  w <- 1 / outer(d$v, tau^2, "+")
  precision <- colSums(w)
  mean <- colSums(w * d$y) / precision
  log_density <- colSums(log(w) - w * outer(d$y, mean, "-")^2) / 2 - log(precision) / 2 + dnorm(tau, 0, 0.5, log = TRUE)
  mass <- proportions(exp(log_density - max(log_density)))
  quantile <- function(p) uniroot(function(x) sum(mass * pnorm(x, mean, precision^-0.5)) - p, c(-10, 10), tol = 1e-8)$root
  sapply(c(0.5, 0.025, 0.975), quantile)
}
multivariate <- function(d) {
  long <- data.frame(id = rep(seq_len(nrow(d)), each = 2), o = c("a", "b"), y = c(t(d[c("y1", "y2")])), v = c(t(d[c("v1", "v2")])))
  V <- kronecker(diag(nrow(d)), matrix(c(1, -0.5, -0.5, 1), 2)) * sqrt(outer(long$v, long$v))
  -diff(coef(metafor::rma.mv(y, V, mods = ~ 0 + o, random = ~ o | id, struct = "UN", data = long)))
}
network <- function(d) {
  d$y <- qlogis(d$events / d$n)
  d$v <- 1 / d$events + 1 / (d$n - d$events)
  first <- match(d$study, d$study)
  later <- which(duplicated(d$study))
  V <- diag(d$v[later]) + outer(d$study[later], d$study[later], "==") * d$v[first[later]]
  X <- model.matrix(~ treatment, d)[, -1]
  b <- coef(metafor::rma.mv((y - d$y[first[later]]), V, mods = X[later, ] - X[first[later], ], intercept = FALSE, random = ~ treatment | study, rho = 0.5, data = d[later, ]))
  c(b[1], b[2] - b[1])
}
dependent <- function(d) {
  V <- sqrt(outer(d$v, d$v)) * (0.6 * outer(d$study, d$study, "==") + 0.4 * diag(nrow(d)))
  m <- metafor::rma.mv(y ~ dose + follow_up, V, random = ~ 1 | study/effect, data = d)
  unlist(clubSandwich::coef_test(m, vcov = "CR2", coefs = 1)[c("beta", "SE", "df_Satt")])
}
adjusted <- function(d) {
  fit <- metafor::rma(d, v, data = d)
  metafor::trimfill(fit, side = "left")
  try(metafor::selmodel(fit, "stepfun", steps = 0.025), silent = TRUE)
  for (formula in c(d ~ 1, d ~ sqrt(v), d ~ v)) summary(lm(formula, d, weights = 1 / v))
}
stratified_cox <- function(d) {
  Surv <- survival::Surv
  strata <- survival::strata
  m <- survival::coxph(Surv(time, status) ~ trt + x + strata(study), d)
  c(coef(m)[1], sqrt(m$var[1, 1]))
}
frailty <- function(d, formula) {
  m <- coxme::coxme(formula, d)
  c(coxme::fixef(m)[1], sqrt(vcov(m)[1, 1]))
}
matched <- function(first, second) {
  z <- sweep(as.matrix(first[c("x1", "x2")]), 2, colMeans(second[c("x1", "x2")]))
  a <- optim(c(0, 0), function(a) sum(exp(z %*% a)), function(a) colSums(z * drop(exp(z %*% a))), method = "BFGS")$par
  transform(first, x1 = z[, 1], x2 = z[, 2], w = drop(exp(z %*% a)))
}
population_adjusted <- function(d) {
  second <- d[d$study == 2, ]
  first <- matched(d[d$study == 1, ], second)
  plain <- survival::Surv(time, status) ~ trt
  fits <- list(
    survival::coxph(plain, first, weights = w, robust = TRUE),
    survival::coxph(update(plain, ~ trt * (x1 + x2) + x3 + x4), first),
    survival::coxph(plain, first)
  )
  sapply(fits, function(fit) coef(fit)[["trt"]]) - coef(survival::coxph(plain, second))
}
bootstrapped_maic <- function(d, resamples = 200) {
  first <- d[d$study == 1, ]
  second <- d[d$study == 2, ]
  effect <- function(rows) coef(glm(y ~ trt, quasibinomial, matched(rows, second), weights = w))[["trt"]]
  replicate(resamples, effect(first[sample(nrow(first), replace = TRUE), ]))
  effect(first) - coef(glm(y ~ trt, binomial, second))[["trt"]]
}
serial <- function(d, fixed = y ~ time * trt) {
  d$occasion <- d$time + 1
  m <- MASS::glmmPQL(fixed, ~ 1 | cluster, binomial, d, nlme::corAR1(form = ~ occasion | cluster/subject), verbose = FALSE)
  tail(nlme::fixef(m), 1)
}

work <- str2lang(arguments[1])
once <- function() suppressWarnings(suppressMessages(eval(work, globalenv())))
repeats <- as.integer(arguments[3])
for (package in c("lme4", "metafor", "MASS", "nlme")) requireNamespace(package, quietly = TRUE)
if (grepl("glmmTMB", arguments[1])) invisible(requireNamespace("glmmTMB", quietly = TRUE))
if (grepl("Surv", arguments[1])) library(survival)
if (repeats > 1) invisible(once())
time <- system.time(for (i in seq_len(repeats)) answers <- once())
cat(jsonlite::toJSON(list(seconds = sum(time[1:2]) / repeats, answers = if (is.numeric(answers)) unname(answers)), digits = NA))
