# Writes analyses.json: for each case, an analysis and what R finds for it.

suppressMessages({
  library(survival)
  library(glmnet)
  library(metafor)
})
source("formulas.R")

files <- sapply(c("trial.csv", "matched.csv"), read.csv, simplify = FALSE)
trial <- files$trial.csv
two <- trial[trial$arm != "dose2", ]
X <- c("x1", "x2", "x3")
FORMULA <- "formulas.R, as no package at hand has this"
cases <- list()

# `expected` is by attribute of the result, and then by column. `data` is rows of `file`.
case <- function(name, source, analysis, expected, data = trial, file = "trial.csv") {
  stopifnot(!name %in% names(cases))
  # trialkit allows no t or F reference more degrees of freedom than this.
  df <- unlist(lapply(expected, function(it) it[intersect(c("df", "df_denominator"), names(it))]))
  stopifnot(df[is.finite(df)] <= nrow(data) - length(unique(data$arm)))
  cases[[name]] <<- list(
    source = source, file = file, arms = I(sort(unique(data$arm))),
    without = I(setdiff(files[[file]]$patient[files[[file]]$arm %in% data$arm], data$patient)),
    analysis = c(list(treatment = "arm", control = "control"), analysis),
    expected = rapply(expected, function(values) as.vector(unname(values)), how = "replace")
  )
}

rows <- function(items, f) as.list(do.call(rbind, lapply(items, function(it) data.frame(f(it)))))
with_control <- function(data, arm) data[data$arm %in% c("control", arm), ]
doses <- c("dose1", "dose2")
chi_square <- function(statistic, df) {
  list(statistic = statistic, df = df, p_value = pchisq(statistic, df, lower.tail = FALSE))
}

# A table of contrasts. A ratio is given on the log scale, and reported on its own.
reported <- function(estimate, se, df = Inf, ratio = FALSE) {
  back <- if (ratio) exp else identity
  margin <- qt(0.975, df) * se
  p <- 2 * pt(-abs(estimate / se), df)
  c(list(estimate = back(estimate), se = se * if (ratio) exp(estimate) else 1,
         df = rep_len(df, length(se)), ci_low = back(estimate - margin),
         ci_high = back(estimate + margin), p_value = p),
    if (length(p) > 1) list(p_holm = p.adjust(p, "holm")))
}

# Differences in means ----------------------------------------------------------------------------

t_test <- function(data, arm, ...) {
  test <- t.test(data$y[data$arm == arm], data$y[data$arm == "control"], ...)
  list(estimate = mean(data$y[data$arm == arm]) - mean(data$y[data$arm == "control"]),
       se = test$stderr, df = test$parameter, p_value = test$p.value,
       ci_low = test$conf.int[1], ci_high = test$conf.int[2])
}
y <- list(outcome = "y")
by_site <- c(y, list(strata = I("site")))

case("Welch's test", "stats::t.test", y, list(contrasts = t_test(two, "dose1")), two)
for (side in c("greater", "less")) {
  case(paste("a margin, one-sided,", side), "stats::t.test",
       c(y, alternative = side, null = -0.5, confidence = 0.9),
       list(contrasts = t_test(two, "dose1", alternative = side, mu = -0.5, conf.level = 0.9)), two)
}
holm <- pairwise.t.test(trial$y, trial$arm, "holm", pool.sd = FALSE)$p.value
case("all pairs with Holm's rule", "stats::pairwise.t.test", c(y, comparisons = "all-pairs"),
     list(contrasts = list(p_holm = holm[lower.tri(holm, diag = TRUE)])))
blocked <- estimatr::difference_in_means(y ~ arm, two, blocks = site)
case("stratified difference", "estimatr::difference_in_means", by_site,
     list(contrasts = list(estimate = coef(blocked))), two)
case("effects within strata", "stats::t.test", by_site,
     list(stratum_effects = rows(split(two, two$site), function(it) t_test(it, "dose1"))), two)

matched <- files$matched.csv
pairs <- with_control(matched, "dose1")
by_set <- c(y, list(strata = I("set")))
case("matched pairs", "stats::t.test, paired", by_set,
     list(contrasts = t_test(pairs, "dose1", paired = TRUE)), pairs, "matched.csv")
gains <- sapply(doses, function(a) with(matched, y[arm == a] - y[arm == "control"]))
test <- anova(lm(gains ~ 1), test = "Hotelling-Lawley")[1, ]
case("matched sets of three", "stats::t.test, paired, and stats::anova.mlm", by_set, list(
  contrasts = rows(doses, function(a) t_test(matched, a, paired = TRUE)),
  joint_test = f_test(test$`approx F`, test$`num Df`, test$`den Df`)
), matched, "matched.csv")

# Ratios without covariates -----------------------------------------------------------------------

counts <- table(two$arm, two$cured)
for (it in list(c("difference", "RD"), c("risk-ratio", "RR"), c("odds-ratio", "OR"))) {
  found <- escalc(it[2], ai = counts[2, 2], bi = counts[2, 1], ci = counts[1, 2], di = counts[1, 1])
  case(paste("two by two,", it[1]), "metafor::escalc",
       list(outcome = "cured", contrast = it[1], variance = "asymptotic"),
       list(contrasts = reported(found$yi, sqrt(found$vi), ratio = it[2] != "RD")), two)
}
tight <- list(epsilon = 1e-14)
crude <- list(
  "log-risk-ratio" = glm(cured ~ arm, poisson, trial, control = tight),
  "log-odds-ratio" = glm(cured ~ arm, binomial, trial, control = tight),
  "log-rate-ratio" = glm(attacks ~ arm + offset(log(years)), poisson, trial, control = tight),
  "difference" = lm(y ~ arm, trial)
)
for (contrast in names(crude)) {
  fit <- crude[[contrast]]
  b <- coef(fit)[-1]
  v <- sandwich::vcovHC(fit, "HC0")[-1, -1]
  case(paste("three arms,", contrast), "stats::glm with sandwich::vcovHC",
       c(list(outcome = all.vars(formula(fit))[1], contrast = contrast, variance = "asymptotic"),
         if (grepl("rate", contrast)) list(follow_up = "years")),
       list(contrasts = reported(b, sqrt(diag(v))), joint_test = chi_square(b %*% solve(v, b), 2)))
}

# Adjusted estimates, from packages ---------------------------------------------------------------

adjusted <- function(adjuster, outcome = "y", ...) {
  list(outcome = outcome, strata = I("site"), covariates = X, adjuster = adjuster, ...)
}
standardized <- function(model, family = "gaussian") {
  fit <- glm(model, family, trial, control = tight)
  list(arms = list(mean = sapply(sort(unique(trial$arm)), function(a) {
    mean(predict(fit, transform(trial, arm = a), type = "response"))
  })))
}
PREDICT <- "stats::glm, with its predictions averaged"
OUTCOMES <- c(gaussian = "y", binomial = "cured", poisson = "attacks")

lin <- estimatr::lm_lin(y ~ arm, ~ x1 + x2 + x3, trial)
case("OLS without strata", "estimatr::lm_lin", c(y, list(covariates = X)),
     list(contrasts = list(estimate = coef(lin)[2:3])))
case("means, OLS", PREDICT, adjusted("ols"), standardized(y ~ arm * (site + x1 + x2 + x3)))
case("means, OLS by stratum", PREDICT, adjusted(list(name = "ols", by_stratum = TRUE)),
     standardized(y ~ arm * site * (x1 + x2 + x3)))
change <- estimatr::difference_in_means(I(y - x1) ~ arm, two, blocks = site)
case("change score", "estimatr::difference_in_means",
     adjusted(list(name = "fixed", beta = c(1, 0, 0))),
     list(contrasts = list(estimate = coef(change))), two)
# With strata, trialkit weights each cell's residuals as well, which a plain average does not.
for (family in names(OUTCOMES)) for (interactions in c(FALSE, TRUE)) {
  model <- paste(OUTCOMES[family], "~ arm", if (interactions) "*" else "+", "(x1 + x2 + x3)")
  case(paste0("means, ", family, if (interactions) " with interactions"), PREDICT,
       list(outcome = OUTCOMES[[family]], covariates = X,
            adjuster = list(name = "glm", family = family, interactions = interactions)),
       standardized(as.formula(model), family))
}

# Every variance, from the formulas ---------------------------------------------------------------

VARIANCES <- c("small-sample", "asymptotic", "df-adjusted")
by_formula <- function(name, analysis, d, model, variances = VARIANCES, contrasts = "difference",
                       data = trial, source = FORMULA) {
  for (variance in variances) for (contrast in contrasts) {
    target <- if (length(analysis$allocation)) prop.table(unlist(analysis$allocation))
    risks <- contrast == "difference" && all(d$y %in% 0:1)
    means <- arm_means(d, model, variance, target, risks)
    found <- against_control(means, contrast)
    case(paste(name, contrast, variance, sep = ", "), source,
         c(analysis, variance = variance, contrast = contrast),
         list(contrasts = reported(found$estimate, found$se, found$df, contrast != "difference"),
              arms = list(mean = means$theta, se = sqrt(diag(means$covariance)))), data)
  }
}

d <- as_trial(trial, "y", "site", X)
by_formula("unadjusted", by_site, d, fixed_vectors(d))
by_formula("OLS", adjusted("ols"), d, regression(d))
by_formula("OLS by stratum", adjusted(list(name = "ols", by_stratum = TRUE)), d,
           regression(d, by_stratum = TRUE))
by_formula("OLS with a target allocation",
           adjusted("ols", allocation = list(control = 4, dose1 = 3, dose2 = 3)), d, regression(d),
           VARIANCES[-1])
beta <- function(k, a) c(k, a / 20, (k - a) / 2)
listed <- lapply(1:3, function(k) lapply(1:3, function(a) beta(k, a)))
by_formula("fixed vectors", adjusted(list(name = "fixed", beta = listed)), d,
           fixed_vectors(d, beta))

thin <- trial[-which(trial$site == "west" & trial$arm == "dose1")[-1], ]
d <- as_trial(thin, "y", "site")
by_formula("a cell of one", by_site, d, fixed_vectors(d), "small-sample", data = thin)

RISKS <- c("difference", "risk-ratio", "odds-ratio")
d <- as_trial(trial, "cured", "site", X)
by_formula("risks, unadjusted", adjusted("none", "cured"), d, fixed_vectors(d),
           "small-sample", RISKS)
by_formula("risks, OLS", adjusted("ols", "cured"), d, regression(d), "small-sample", RISKS)

for (family in names(OUTCOMES)) for (interactions in c(FALSE, TRUE)) {
  d <- as_trial(trial, OUTCOMES[[family]], "site", X)
  name <- paste0(family, if (interactions) " with interactions")
  analysis <- adjusted(list(name = "glm", family = family, interactions = interactions),
                       OUTCOMES[[family]])
  model <- working_glm(d, family, interactions)
  by_formula(name, analysis, d, model)
  ratios <- switch(family, binomial = RISKS[-1], poisson = "risk-ratio")
  by_formula(name, analysis, d, model, "small-sample", ratios)
}

d <- as_rates(as_trial(trial, "attacks", "site", X), trial$years)
rates <- function(adjuster) adjusted(adjuster, "attacks", follow_up = "years")
by_formula("rates, unadjusted", rates("none"), d, fixed_vectors(d), "small-sample",
           c("difference", "rate-ratio"))
by_formula("rates, OLS", rates("ols"), d, regression(d), "small-sample", "rate-ratio")
by_formula("rates, poisson", rates(list(name = "glm", family = "poisson")), d,
           working_glm(d, "poisson", events = trial$attacks, time = trial$years),
           contrasts = "rate-ratio")

# Tests of several contrasts ----------------------------------------------------------------------

# With one mean for each group, the Welch-James test is Welch's analysis of variance.
groups <- lapply(split(trial$y, trial$arm), function(y) {
  list(estimate = mean(y), covariance = var(y) / length(y), df = length(y) - 1)
})
stopifnot(all.equal(welch_james(groups)$p_value, oneway.test(y ~ arm, trial)$p.value))

d <- as_trial(trial, "y", "site", X)
case("joint test, small-sample", FORMULA, adjusted("ols"),
     list(joint_test = hotelling(against_control(arm_means(d, regression(d), "small-sample")))))
for (data in list(two, trial)) {
  arms <- paste(length(unique(data$arm)), "arms")
  within <- function(variance) lapply(split(data, data$site), function(part) {
    d <- as_trial(part, "y")
    against_control(arm_means(d, fixed_vectors(d), variance))
  })
  case(paste("heterogeneity, small-sample,", arms), FORMULA, by_site,
       list(heterogeneity = welch_james(within("small-sample"))), data)
  fits <- lapply(split(data, data$site), function(part) lm(y ~ arm, part))
  b <- unlist(lapply(fits, function(fit) coef(fit)[-1]))
  v <- bldiag(lapply(fits, function(fit) sandwich::vcovHC(fit, "HC0")[-1, -1, drop = FALSE]))
  pooled <- rma.mv(b, v, mods = kronecker(rep(1, 3), diag(length(b) / 3)), intercept = FALSE)
  case(paste("heterogeneity, asymptotic,", arms), "metafor::rma.mv on sandwich::vcovHC",
       c(by_site, variance = "asymptotic"),
       list(heterogeneity = chi_square(pooled$QE, pooled$k - pooled$p)), data)
}

# Penalties ---------------------------------------------------------------------------------------

penalized <- function(lambda, alpha = 1, ...) function(x, y) {
  as.vector(glmnet(x, y, alpha = alpha, lambda = lambda, thresh = 1e-24, ...)$beta)
}
GLMNET <- "glmnet::glmnet for the vectors, then formulas.R"
d <- as_trial(trial, "y", "site", X)
# With a fold for each patient, the held-out vectors do not depend on how folds are dealt.
each <- nrow(trial)
lasso <- regression(d, penalized(0.3))
stopifnot(any(lasso$s < 3), all(lasso$s > 0))
for (solver in c("auto", "scikit-learn")) {
  by_formula(paste("Lasso by", solver),
             adjusted(list(name = "lasso", lam = 0.3, folds = each, solver = solver)), d, lasso,
             source = GLMNET)
}
for (it in list(
  list(list(name = "elastic-net", lam = 0.3, l1_ratio = 0.4), penalized(0.3, 0.4)),
  list(list(name = "ridge", lam = 0.8), penalized(0.8, 0)),
  # glmnet rescales the penalty factors to a mean of 1.
  list(list(name = "lasso", lam = 0.3, unpenalized = I("x1")),
       penalized(0.3 * 2 / 3, penalty.factor = c(0, 1, 1)))
)) {
  by_formula(paste0(it[[1]]$name, if (length(it[[1]]$unpenalized)) " with an exempt covariate"),
             adjusted(it[[1]]), d, regression(d, it[[2]]), "asymptotic", source = GLMNET)
}
validated <- lapply(split(trial, trial$arm), function(part) {
  x <- as.matrix(part[X])
  grid <- glmnet(x, part$y)$lambda[1] * 1e-4^(0:99 / 99)
  cv.glmnet(x, part$y, lambda = grid, foldid = seq_len(nrow(x)), grouped = FALSE, thresh = 1e-24)
})
tuned <- function(rule) {
  c(y, list(covariates = X, adjuster = list(name = "lasso", rule = rule, folds = each)))
}
case("the Lasso's lambda, lowest error", "glmnet::cv.glmnet", tuned("min"), list(
  validation_curves = rows(validated, function(it) list(error = it$cvm, se = it$cvsd)),
  # Unlike glmnet, trialkit takes the largest λ whose error is within 1e-7 of the lowest.
  lambdas = rows(validated, function(it) {
    list(lambda = max(it$lambda[it$cvm <= min(it$cvm) * (1 + 1e-7)]))
  })
))
case("the Lasso's lambda, one standard error", "glmnet::cv.glmnet", tuned("1se"),
     list(lambdas = list(lambda = sapply(validated, `[[`, "lambda.1se"))))

# Time to event -----------------------------------------------------------------------------------

stopifnot(anyDuplicated(two[two$died == 1, c("site", "months")]) > 0)
death <- list(time = "months", event = "died")
# The three pairs in trialkit's order, each with its reference arm first.
arm_pairs <- lapply(combn(sort(unique(trial$arm)), 2, simplify = FALSE), function(arms) {
  trial[trial$arm %in% arms, ]
})
cox <- function(model, data) {
  fit <- coxph(model, data, ties = "breslow", eps = 1e-12, toler.chol = 1e-13)
  list(estimate = coef(fit), se = sqrt(c(vcov(fit))))
}
hazards <- function(found, ratio) {
  c(reported(found$estimate, found$se, ratio = ratio),
    list(logrank_z = found$logrank_z, logrank_p = 2 * pnorm(-abs(found$logrank_z))))
}

for (strata in list(character(), "site")) {
  name <- if (length(strata)) "stratified" else "unstratified"
  model <- reformulate(c("arm", if (length(strata)) "strata(site)"), quote(Surv(months, died)))
  analysis <- c(death, list(strata = I(strata), comparisons = "all-pairs"))
  found <- rows(arm_pairs, function(pair) {
    test <- survdiff(model, pair)
    excess <- sum(as.matrix(test$obs - test$exp)[2, ])
    c(cox(model, pair), logrank_z = excess / sqrt(test$var[2, 2]))
  })
  case(paste("log-rank,", name), "survival::coxph and survival::survdiff",
       c(analysis, contrast = "hazard-ratio"),
       list(contrasts = hazards(found, TRUE),
            joint_test = chi_square(survdiff(model, trial)$chisq, 2)))
  found <- rows(arm_pairs, function(pair) {
    adjusted_logrank(as_trial(pair, "months", strata, X), pair$died)
  })
  case(paste("adjusted log-rank, three arms,", name), FORMULA,
       c(analysis, list(covariates = X, contrast = "hazard-ratio")),
       list(contrasts = hazards(found, TRUE)))
  found <- adjusted_logrank(as_trial(two, "months", strata, X), two$died)
  case(paste("adjusted log-rank, two arms,", name), FORMULA,
       c(death, list(strata = I(strata), covariates = X)),
       list(contrasts = hazards(found, FALSE)), two)
}

by_stratum <- function(data) {
  rows(split(data, data$site), function(part) cox(Surv(months, died) ~ arm, part))
}
cochran <- function(found) rma(found$estimate, sei = found$se, method = "FE")$QE
death_by_site <- c(death, list(strata = I("site")))
case("hazard ratios within strata", "survival::coxph and metafor::rma", death_by_site,
     list(stratum_effects = by_stratum(two),
          heterogeneity = chi_square(cochran(by_stratum(two)), 2)), two)
test <- chi_square(max(sapply(doses, function(a) cochran(by_stratum(with_control(trial, a))))), 2)
test$p_value <- p.adjust(test$p_value, "bonferroni", n = 2)
case("hazard ratios within strata, three arms", "survival::coxph and metafor::rma", death_by_site,
     list(heterogeneity = test))
curves <- survfit(Surv(months, died) ~ arm, trial)
case("Kaplan-Meier", "survival::survfit", death_by_site, list(kaplan_meier = list(
  time = curves$time, at_risk = curves$n.risk, events = curves$n.event, survival = curves$surv
)))

source("write_cases.R")
write_cases(cases, "analyses.json")
