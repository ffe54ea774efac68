fit <- function(data) {
  model <- lm(y ~ trt + factor(study), data)
  cbind(coef(summary(model))[, 1:2], model$df.residual)
}
