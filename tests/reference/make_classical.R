# The classical analyses of trial.csv, into classical.json. See README.md.

library(survival)
source("write_cases.R")

trial <- read.csv("trial.csv", stringsAsFactors = TRUE)
# Without these patients, east has no dose2 and west no control.
gaps <- with(trial, patient[site == "east" & arm == "dose2" | site == "west" & arm == "control"])
doses <- c("dose1", "dose2")
cases <- list()

case <- function(name, source, endpoint, options, expected, without) {
  cases[[paste0(name, if (length(without)) ", strata that lack an arm")]] <<- list(
    source = source, file = "trial.csv", arms = levels(trial$arm), without = I(without),
    analysis = c(list(endpoint = endpoint, treatment = "arm", control = "control"), options),
    expected = expected
  )
}

wald <- function(estimate, se) {
  list(estimate = estimate, se = se, p_value = 2 * pnorm(-abs(estimate / se)))
}

model_results <- function(fit, covariance = vcov(fit)) {
  at <- match(paste0("arm", doses), names(coef(fit)))
  b <- coef(fit)[at]
  list(
    contrasts = wald(b, sqrt(diag(covariance)[at])),
    joint_test = list(statistic = drop(b %*% solve(covariance[at, at], b)))
  )
}

# The score statistic, with each stratum's restricted risks from a search and not a formula.
score_z <- function(null, t, ratio, weights, continuity) {
  slope <- if (ratio) null else 1
  shift <- if (ratio) 0 else null
  variance <- sapply(seq_len(nrow(t)), function(k) with(t[k, ], {
    gradient <- function(p) {
      q <- slope * p + shift
      slope * (x1 / q - (n1 - x1) / (1 - q)) + x0 / p - (n0 - x0) / (1 - p)
    }
    ends <- c(max(0, -shift), min(1, (1 - shift) / slope)) + c(1e-12, -1e-12)
    p <- uniroot(gradient, ends, tol = 1e-15)$root
    q <- slope * p + shift
    (q * (1 - q) / n1 + slope^2 * p * (1 - p) / n0) * (n1 + n0) / (n1 + n0 - 1)
  }))
  gap <- with(t, sum(weights * (x1 / n1 - slope * x0 / n0 - shift)))
  gap <- sign(gap) * max(0, abs(gap) - continuity * (1 / sum(t$n1) + slope / sum(t$n0)))
  gap / sqrt(sum(weights^2 * variance))
}

for (without in list(integer(), gaps)) {
  d <- trial[!trial$patient %in% without, ]
  adjusted <- list(strata = "site", covariates = c("x1", "x2"))

  fit <- lm(y ~ site + x1 + x2 + arm, d)
  rows <- coef(summary(fit))[paste0("arm", doses), ]
  for (margins in c("observed", "equal")) {
    weights <- if (margins == "equal") "equal" else "proportional"
    means <- summary(emmeans::emmeans(fit, "arm", weights = weights))
    expected <- list(
      contrasts = list(
        estimate = rows[, 1], se = rows[, 2], p_value = rows[, 4],
        ci_low = confint(fit)[rownames(rows), 1]
      ),
      arms = list(mean = means$emmean, se = means$SE, ci_high = means$upper.CL),
      joint_test = list(statistic = anova(fit)["arm", 4], p_value = anova(fit)["arm", 5])
    )
    endpoint <- list(name = "ancova", outcome = "y", margins = margins)
    case(paste("ANCOVA,", margins), "lm, emmeans", endpoint, adjusted, expected, without)
    factor <- list(covariates = c("x1", "site", "x2"))
    case(paste("ANCOVA, site as covariate,", margins), "lm, emmeans", endpoint, factor, expected, without)
  }

  for (ties in c("efron", "breslow")) {
    fit <- coxph(Surv(months, died) ~ arm + x1 + x2 + strata(site), d, ties = ties, eps = 1e-11)
    endpoint <- list(name = "cox", time = "months", event = "died", ties = ties)
    options <- c(adjusted, contrast = "log-hazard-ratio")
    case(paste("Cox,", ties), "survival::coxph", endpoint, options, model_results(fit), without)
  }

  fit <- MASS::glm.nb(
    attacks ~ arm + site + x1 + x2 + offset(log(years)), d,
    control = glm.control(epsilon = 1e-14, maxit = 200)
  )
  x <- model.matrix(fit)
  loglik <- function(at) {
    sum(dnbinom(d$attacks, size = at[ncol(x) + 1], mu = d$years * exp(x %*% head(at, -1)), log = TRUE))
  }
  covariances <- list(
    "expected-information" = vcov(fit),
    "observed-information" = solve(-numDeriv::hessian(loglik, c(coef(fit), fit$theta))),
    sandwich = sandwich::sandwich(fit)
  )
  for (variance in names(covariances)) {
    case(
      paste("negative binomial,", variance), "MASS::glm.nb, numDeriv, sandwich",
      list(name = "negative-binomial", outcome = "attacks", follow_up = "years"),
      c(adjusted, contrast = "log-rate-ratio", variance = variance),
      model_results(fit, covariances[[variance]]), without
    )
  }

  tables <- lapply(doses, function(dose) {
    x <- xtabs(cured ~ site + arm, d)
    n <- xtabs(~ site + arm, d)
    t <- data.frame(x1 = x[, dose], n1 = n[, dose], x0 = x[, "control"], n0 = n[, "control"])
    t[t$n1 > 0 & t$n0 > 0, ]
  })
  general <- mantelhaen.test(xtabs(~ arm + cured + site, d))$statistic
  measures <- c(difference = "RD", "log-risk-ratio" = "RR", "log-odds-ratio" = "OR")
  for (contrast in names(measures)) {
    pooled <- function(t, measure) {
      metafor::rma.mh(ai = x1, n1i = n1, ci = x0, n2i = n0, data = t, measure = measure, correct = FALSE)
    }
    part <- function(name, measure) sapply(tables, function(t) c(pooled(t, measure)[[name]]))
    found <- wald(part("beta", measures[[contrast]]), part("se", measures[[contrast]]))
    case(
      paste("Mantel-Haenszel,", contrast), "metafor::rma.mh, mantelhaen.test",
      list(name = "mantel-haenszel", outcome = "cured"), list(strata = "site", contrast = contrast),
      list(
        contrasts = c(found, list(cmh_chisq = part("MH", "OR"), cmh_p = part("MHp", "OR"))),
        joint_test = list(statistic = general)
      ), without
    )
  }

  for (ratio in c(FALSE, TRUE)) for (kind in c("mantel-haenszel", "stratum-size")) {
    continuity <- if (length(without)) 0.25 else 0
    null <- if (ratio) 0.8 else -0.1
    found <- sapply(tables, function(t) {
      w <- with(t, if (kind == "stratum-size") n1 + n0 else n1 * n0 / (n1 + n0))
      w <- w / sum(w)
      z <- function(at) score_z(at, t, ratio, w, continuity)
      range <- if (ratio) c(0.05, 20) else c(-0.9, 0.9)
      limit <- function(level) uniroot(function(at) z(at) - qnorm(level), range, tol = 1e-13)$root
      risks <- with(t, c(sum(w * x1 / n1), sum(w * x0 / n0)))
      c(
        estimate = if (ratio) risks[1] / risks[2] else risks[1] - risks[2],
        ci_low = limit(0.95), ci_high = limit(0.05), p_value = 2 * pnorm(-abs(z(null)))
      )
    })
    found <- as.list(data.frame(t(found)))
    contrast <- if (ratio) "risk-ratio" else "difference"
    case(
      paste0("Miettinen-Nurminen, ", contrast, ", ", kind), "the formula",
      list(name = "miettinen-nurminen", outcome = "cured", weights = kind, continuity = continuity),
      list(strata = "site", contrast = contrast, null = null, confidence = 0.9),
      list(contrasts = c(found, list(p_holm = p.adjust(found$p_value, "holm")))), without
    )
  }
}

# The working model's predictions, corrected by each cell's mean residual.
fit <- MASS::glm.nb(attacks ~ arm + site + x1 + x2, trial, control = glm.control(1e-14, 200))
means <- sapply(levels(trial$arm), function(a) {
  predicted <- predict(fit, transform(trial, arm = a), type = "response")
  own <- trial$arm == a
  residuals <- tapply((trial$attacks - predicted)[own], trial$site[own], mean)
  mean(predicted + residuals[trial$site])
})
case("negative binomial working model", "MASS::glm.nb", NULL, c(adjusted, list(
  outcome = "attacks", adjuster = list(name = "glm", family = "negative-binomial")
)), list(arms = list(mean = means)), integer())
cases[[length(cases)]]$analysis$endpoint <- NULL

write_cases(cases, "classical.json")
