# Writes visits.csv, a made-up trial with four visits, and its mixed models by nlme::gls.
library(nlme)
source("write_cases.R")
set.seed(12)
n <- 90
patients <- data.frame(patient = 1:n, arm = c("control", "dose1", "dose2"),
                       site = sample(c("east", "west"), n, TRUE), base = round(rnorm(n, 20, 4), 1),
                       age = round(runif(n, 30, 70)))
long <- merge(patients, data.frame(week = c(2, 4, 8, 12)))
long <- long[order(long$patient, long$week), ]
noise <- t(matrix(rnorm(4 * n), n) %*% chol(0.6^abs(outer(1:4, 1:4, "-")) + 0.3)) * c(2, 3, 3, 4)
long$y <- round(with(long, base * 8 / (8 + week) + 0.05 * age + (site == "west") -
                       0.2 * week * (arm != "control") + c(noise)), 1)
last <- sample(c(2, 4, 8, 12), n, TRUE, c(0.1, 0.1, 0.1, 0.7))
long <- long[long$week <= last[long$patient] & runif(nrow(long)) > 0.06, ]
write.csv(long, "visits.csv", row.names = FALSE, quote = FALSE)

long$visit <- factor(long$week)
long$place <- as.integer(long$visit)
by_visit <- varIdent(form = ~ 1 | visit)
correlations <- list(unstructured = corSymm(form = ~ place | patient),
                     toeplitz = corARMA(form = ~ place | patient, p = 3),
                     ar1 = corAR1(form = ~ place | patient),
                     `compound-symmetry` = corCompSymm(form = ~ place | patient))
cases <- list()
for (name in names(correlations)) {
  for (heterogeneous in unique(c(name == "unstructured", TRUE))) {
    fit <- gls(y ~ 0 + visit + visit:arm + visit:base + site + age, long,
               correlation = correlations[[name]], weights = if (heterogeneous) by_visit,
               control = glsControl(msMaxIter = 5000, apVar = FALSE))
    effects <- c(t(outer(paste0("visit", levels(long$visit)), c(":armdose1", ":armdose2"), paste0)))
    title <- paste0(if (heterogeneous && name != "unstructured") "heterogeneous-", name)
    cases[[title]] <- list(estimate = unname(coef(fit)[effects]),
                           se = unname(sqrt(diag(vcov(fit)))[effects]))
  }
}
write_cases(cases, "repeated.json")
