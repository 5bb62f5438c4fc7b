# Restricted means, risks, medians and Efron's ties on trial.csv, all from the package survival.
library(survival)
source("write_cases.R")
trial <- read.csv("trial.csv")
cases <- list()
case <- function(name, source, analysis, expected) {
  analysis <- c(analysis, treatment = "arm", control = "control")
  cases[[name]] <<- list(source = source, file = "trial.csv", arms = I(sort(unique(trial$arm))),
                         without = I(integer()), analysis = analysis, expected = expected)
}
differences <- function(mean, se) {
  list(arms = list(mean = mean, se = se),
       contrasts = list(estimate = mean[-1] - mean[1], se = sqrt(se[-1]^2 + se[1]^2)))
}
death <- list(time = "months", event = "died")
at <- function(name, horizon, ...) {
  list(endpoint = modifyList(c(name = name, death, horizon = horizon), list(...)),
       variance = "asymptotic")
}
curves <- survfit(Surv(months, died) ~ arm, trial, conf.type = "log-log")

# One horizon falls on tied times, and the other between two.
for (horizon in c(8, 8.5)) {
  table <- summary(curves, rmean = horizon)$table
  case(paste("restricted mean to", horizon), "survival::survfit", at("restricted-mean", horizon),
       differences(unname(table[, "rmean"]), unname(table[, "se(rmean)"])))
  then <- summary(curves, times = horizon)
  case(paste("risk at", horizon), "survival::survfit", at("risk-at", horizon),
       differences(1 - then$surv, then$std.err))
}

# The count of attacks serves as a status: 0 is the event, 1 and 2 compete, and the rest censor.
status <- factor(c(1, 2, 2, rep(0, 50))[trial$attacks + 1], 0:2)
then <- summary(survfit(Surv(months, status) ~ arm, trial), times = 8)
case("cumulative incidence", "survival::survfit",
     at("risk-at", 8, event = "attacks", event_value = 0, competing = I(1:2)),
     differences(then$pstate[, 2], then$std.err[, 2]))

median <- lapply(quantile(curves, 0.5), function(it) ifelse(is.na(c(it)), Inf, c(it)))
case("medians", "survival::survfit", death,
     list(arms = list(median = median$quantile, median_low = median$lower,
                      median_high = median$upper)))

fits <- lapply(c("dose1", "dose2"), function(dose) {
  coxph(Surv(months, died) ~ arm + strata(site), trial[trial$arm %in% c("control", dose), ],
        ties = "efron", eps = 1e-12, toler.chol = 1e-13)
})
case("Efron's ties", "survival::coxph", c(death, ties = "efron", list(strata = I("site"))),
     list(contrasts = list(estimate = unname(sapply(fits, coef)), se = sqrt(sapply(fits, vcov)))))

# With covariates, each patient's part of Efron's score is their score residual.
two <- trial[trial$arm != "dose2", ]
treated <- two$arm == "dose1"
at_ratio <- function(theta) {
  coxph(Surv(months, died) ~ arm, two, ties = "efron", init = theta, iter.max = 0)
}
crude <- coef(coxph(Surv(months, died) ~ arm, two, ties = "efron", eps = 1e-12, toler.chol = 1e-13))
part <- ifelse(treated, 1, -1) * residuals(at_ratio(crude), "score")
slopes <- coef(lm(part ~ x1, two, treated))[2] + coef(lm(part ~ x1, two, !treated))[2]
explained <- sum(two$x1[treated] - mean(two$x1)) * slopes
theta <- uniroot(function(it) sum(residuals(at_ratio(it), "score")) - explained, c(-3, 3),
                 tol = 1e-13)$root
information <- 1 / c(vcov(at_ratio(theta)))
saved <- nrow(two) * mean(treated) * mean(!treated) * var(two$x1) * slopes^2
case("Efron's ties, adjusted", "survival::coxph's score residuals, and docs/methods.md",
     c(death, ties = "efron", list(covariates = I("x1"), where = list(arm = c("control", "dose1")))),
     list(contrasts = list(estimate = theta, se = unname(sqrt(information - saved) / information))))

write_cases(cases, "curves.json")
