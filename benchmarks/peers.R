# Rscript peers.R NAME FILE: fits FILE as R users would, and prints JSON with the CPU seconds and the answers.
arguments <- commandArgs(TRUE)
d <- read.csv(arguments[2])
base <- y ~ trt + baseline + age + female + factor(race) + diabetes + cvd
quietly <- function(code) suppressWarnings(suppressMessages(code))
peers <- list(
  three_level = function() {
    first <- sapply(split(d, d$study), function(one) coef(summary(lme4::lmer(update(base, ~ . + (1 + baseline || centre)), one)))["trt", 1:2])
    whole <- lme4::lmer(update(base, ~ . + size_mean + size_sd + order + (1 + trt || study) + (1 + baseline || centre)), d)
    c(weighted.mean(first[1, ], first[2, ]^-2), coef(lm(base, d))[["trt"]], lme4::fixef(whole)[["trt"]])
  },
  laplace = function() {
    m <- lme4::glmer(update(base, ~ . + size_mean + size_sd + order + (1 + trt | study) + (1 + baseline | centre)), d, binomial)
    c(logLik(m), lme4::fixef(m)[["trt"]])
  },
  multivariate = function() {
    long <- data.frame(id = rep(seq_len(nrow(d)), each = 2), o = c("a", "b"), y = c(t(d[c("y1", "y2")])), v = c(t(d[c("v1", "v2")])))
    V <- kronecker(diag(nrow(d)), matrix(c(1, -0.5, -0.5, 1), 2)) * sqrt(outer(long$v, long$v))
    -diff(coef(metafor::rma.mv(y, V, mods = ~ 0 + o, random = ~ o | id, struct = "UN", data = long)))
  },
  serial = function() {
    m <- MASS::glmmPQL(y ~ time * trt, ~ 1 | cluster, binomial, d, nlme::corAR1(form = ~ occasion | cluster/subject), verbose = FALSE)
    nlme::fixef(m)[["time:trt"]]
  }
)
repeats <- c(three_level = 3, laplace = 1, multivariate = 20, serial = 1)[[arguments[1]]]
for (package in c("lme4", "metafor", "MASS", "nlme")) loadNamespace(package)
if (repeats > 1) invisible(quietly(peers[[arguments[1]]]()))
time <- system.time(for (i in seq_len(repeats)) answers <- quietly(peers[[arguments[1]]]()))
cat(jsonlite::toJSON(list(seconds = sum(time[1:2]) / repeats, answers = unname(answers)), digits = NA))
