# The analyses of docs/methods.md, written out cell by cell and patient by patient.
#
# A trial `d` has the factors `arm` (the control first) and `stratum`, the outcome `y`, and the
# matrix `x`. A working model is a list of:
#   predicted   (patients, arms): X'β_k(a)
#   held_out    the same with a β fitted without the patient
#   s           (strata, arms): how many coefficients the cell's vector has
#   by_stratum  whether that vector is the cell's own

as_trial <- function(data, outcome, strata = NULL, covariates = NULL) {
  d <- data.frame(arm = factor(data$arm), y = data[[outcome]])
  d$stratum <- if (length(strata)) interaction(data[strata], drop = TRUE) else factor("all")
  d$x <- as.matrix(data[covariates])
  d
}

centre <- function(values, ...) apply(as.matrix(values), 2, function(v) v - ave(v, ...))
indicators <- function(f) outer(as.integer(f), seq_len(nlevels(f)), "==") + 0
in_arm <- function(d, a) replace(d, "arm", list(factor(a, levels(d$arm))))

# Working models ----------------------------------------------------------------------------------

fixed_vectors <- function(d, beta = function(k, a) numeric(ncol(d$x))) {
  predicted <- sapply(seq_len(nlevels(d$arm)), function(a) {
    sapply(seq_len(nrow(d)), function(i) sum(d$x[i, ] * beta(as.integer(d$stratum[i]), a)))
  })
  list(predicted = predicted, held_out = predicted, s = 0 * table(d$stratum, d$arm),
       by_stratum = FALSE)
}

least_squares <- function(x, y) unname(coef(lm(y ~ 0 + x)))

# `regress` is given x and y centred in their cells. Each patient is left out by fitting again.
regression <- function(d, regress = least_squares, by_stratum = FALSE) {
  beta <- function(rows) {
    regress(centre(d$x[rows, ], d$stratum[rows]), centre(d$y[rows], d$stratum[rows])[, 1])
  }
  model <- modifyList(fixed_vectors(d), list(by_stratum = by_stratum))
  x <- centre(d$x, d$stratum, d$arm)
  for (k in levels(d$stratum)) for (a in seq_len(nlevels(d$arm))) {
    here <- d$stratum == k
    used <- which(as.integer(d$arm) == a & (here | !by_stratum))
    b <- beta(used)
    model$s[k, a] <- sum(b != 0)
    model$predicted[here, a] <- model$held_out[here, a] <- d$x[here, ] %*% b
    for (i in intersect(used, which(here))) {
      model$held_out[i, a] <- model$held_out[i, a] + sum(x[i, ] * (beta(setdiff(used, i)) - b))
    }
  }
  model
}

# Held out by one Newton step, less the step of a model with only the arm and stratum terms.
working_glm <- function(d, family, interactions = FALSE, events = d$y, time = rep(1, nrow(d))) {
  base <- function(d) cbind(indicators(d$stratum), indicators(d$arm)[, -1])
  full <- function(d) {
    slopes <- if (interactions) lapply(levels(d$arm), function(a) d$x * (d$arm == a)) else list(d$x)
    do.call(cbind, c(list(base(d)), slopes))
  }
  family <- get(family)()
  fit <- glm(events ~ 0 + full(d), family, offset = log(time), control = list(epsilon = 1e-14))
  w <- family$variance(fitted(fit))
  reach <- function(terms, a) {
    rowSums(terms(in_arm(d, a)) %*% solve(crossprod(terms(d), w * terms(d))) * terms(d))
  }
  push <- residuals(fit, "response") / (1 - hatvalues(fit))
  predicted <- sapply(levels(d$arm), function(a) family$linkinv(full(in_arm(d, a)) %*% coef(fit)))
  steps <- sapply(levels(d$arm), function(a) (reach(full, a) - reach(base, a)) * push)
  held_out <- predicted - family$variance(c(predicted)) * steps
  if (family$family != "gaussian") held_out <- pmax(held_out, 0)
  if (family$family == "binomial") held_out <- pmin(held_out, 1)
  list(predicted = predicted, held_out = held_out, s = 0 * table(d$stratum, d$arm) + ncol(d$x),
       by_stratum = FALSE)
}

as_rates <- function(d, time) {
  p <- prop.table(table(d$stratum))
  stratified <- function(v) colSums(c(p) * tapply(v, d[c("stratum", "arm")], mean))[d$arm]
  r <- stratified(d$y) / stratified(time)
  replace(d, "y", list(r + (d$y - r * time) / stratified(time)))
}

# The estimator and its variances -----------------------------------------------------------------

# Returns θ, and Cov(θ) as a list of terms, each with its degrees of freedom.
arm_means <- function(d, model, variance, target = NULL, risk_difference = FALSE) {
  n <- nrow(d)
  sizes <- unclass(table(d$stratum, d$arm))
  arms <- ncol(sizes)
  p <- rowSums(sizes) / n
  if (is.null(target)) target <- colSums(sizes) / n
  theta_k <- 0 * sizes
  terms <- list()
  add <- function(v, df) terms[[length(terms) + 1]] <<- list(v = v, df = df)
  for (k in seq_len(nrow(sizes))) for (b in seq_len(arms)) {
    here <- as.integer(d$stratum) == k
    own <- as.integer(d$arm) == b
    cell <- here & own
    theta_k[k, b] <- mean(d$y[cell]) -
      (mean(model$predicted[cell, b]) - mean(model$predicted[here, b]))
    share <- sizes[k, b] / sum(sizes[k, ])
    u <- function(predicted, rows) {
      u <- centre(predicted, d$stratum, d$arm)
      u[, b] <- u[, b] + (centre(d$y, d$stratum, d$arm) - u[, b]) / share
      u[rows, , drop = FALSE]
    }
    s <- model$s[k, b]
    if (variance == "small-sample") {
      arm_df <- sum(sizes[, b] - 1)
      pooled <- crossprod(u(model$held_out, own)) / arm_df
      spread <- if (sum(cell) > 1) cov(u(model$held_out, cell)) else pooled
      spent <- if (model$by_stratum) s else s * (sizes[k, b] - 1) / arm_df
      add(p[k] * (1 - (1 - p[k]) / sum(here)) * share * spread / n, max(sum(cell) - 1 - spent, 1))
    } else {
      m <- if (model$by_stratum) sum(cell) else n
      inflation <- if (variance == "df-adjusted") m / max(m - s - 1, 1) else 1
      spread <- crossprod(u(model$predicted, cell)) / sum(cell)
      add(inflation * p[k] * share^2 / target[b] * spread / n, Inf)
    }
  }
  theta <- colSums(p * theta_k)
  gaps <- sweep(theta_k, 2, theta)
  add(crossprod(gaps, p * gaps) / n, if (variance == "small-sample") n - 1 else Inf)
  if (risk_difference && variance == "small-sample") {
    m <- colSums(sizes)
    padded <- (m * theta + 1) / (m + 2)
    add(diag((padded * (1 - padded) - theta * (1 - theta)) / m), Inf)
  }
  list(theta = theta, terms = terms, covariance = Reduce(`+`, lapply(terms, `[[`, "v")))
}

# Each arm against the control, by the delta method. A ratio stays on the log scale.
against_control <- function(means, contrast = "difference") {
  link <- make.link(
    if (contrast == "difference") "identity" else if (grepl("odds", contrast)) "logit" else "log"
  )
  eta <- link$linkfun(means$theta)
  gradient <- cbind(-1, diag(length(eta) - 1)) %*% diag(1 / link$mu.eta(eta))
  parts <- sapply(means$terms, function(term) diag(gradient %*% term$v %*% t(gradient)))
  parts <- matrix(parts, nrow(gradient))
  list(
    estimate = unname(eta[-1] - eta[1]),
    se = sqrt(rowSums(parts)),
    df = c(rowSums(parts)^2 / parts^2 %*% (1 / sapply(means$terms, `[[`, "df"))),
    covariance = gradient %*% means$covariance %*% t(gradient)
  )
}

# Tests of several contrasts ----------------------------------------------------------------------

f_test <- function(statistic, df, denominator) {
  list(statistic = statistic, df = df, df_denominator = denominator,
       p_value = pf(statistic, df, denominator, lower.tail = FALSE))
}

# Hotelling's T², on the harmonic mean of the contrasts' degrees of freedom.
hotelling <- function(effects) {
  q <- length(effects$estimate)
  m <- 1 / mean(1 / effects$df)
  wald <- c(effects$estimate %*% solve(effects$covariance, effects$estimate))
  f_test(wald * (m - q + 1) / (m * q), q, m - q + 1)
}

# Johansen (1980), Biometrika 67:85. A stratum has the fewest degrees of freedom of its contrasts.
welch_james <- function(strata) {
  weights <- lapply(strata, function(it) solve(it$covariance))
  total <- Reduce(`+`, weights)
  common <- solve(total, Reduce(`+`, Map(function(w, it) w %*% it$estimate, weights, strata)))
  Q <- A <- 0
  for (k in seq_along(strata)) {
    gap <- strata[[k]]$estimate - common
    Q <- Q + c(t(gap) %*% weights[[k]] %*% gap)
    rest <- diag(nrow(total)) - solve(total, weights[[k]])
    A <- A + (sum(diag(rest %*% rest)) + sum(diag(rest))^2) / (2 * min(strata[[k]]$df))
  }
  q <- nrow(total) * (length(strata) - 1)
  f_test(Q / (q + 2 * A - 6 * A / (q + 2)), q, q * (q + 2) / (3 * A))
}

# Time to event -----------------------------------------------------------------------------------

# For a trial of two arms whose outcome is the time.
adjusted_logrank <- function(d, event) {
  n <- nrow(d)
  one <- as.integer(d$arm) == 2
  at <- function(theta, for_test = FALSE) {
    U <- I <- 0
    own <- numeric(n)
    for (k in levels(d$stratum)) for (time in unique(d$y[d$stratum == k & event == 1])) {
      at_risk <- d$stratum == k & d$y >= time
      dies <- at_risk & d$y == time & event == 1
      weight <- at_risk * ifelse(one, exp(theta), 1)
      q <- sum(weight[one]) / sum(weight)
      ties <- if (for_test) (sum(at_risk) - sum(dies)) / max(sum(at_risk) - 1, 1) else 1
      U <- U + (sum(dies & one) - sum(dies) * q) / n
      I <- I + sum(dies) * q * (1 - q) * ties / n
      own <- own + ifelse(one, 1 - q, q) * (dies - sum(dies) * weight / sum(weight))
    }
    list(U = U, I = I, own = own)
  }
  adjustment <- function(theta) {
    own <- centre(at(theta)$own, d$stratum, d$arm)
    within <- centre(d$x, d$stratum, d$arm)
    b1 <- least_squares(within[one, ], own[one])
    b0 <- least_squares(within[!one, ], own[!one])
    x <- centre(d$x, d$stratum)
    sigma <- Reduce(`+`, lapply(split(seq_len(n), d$stratum), function(rows) {
      length(rows) / n * cov(d$x[rows, ])
    }))
    list(G = (sum(x[one, ] %*% b1) - sum(x[!one, ] %*% b0)) / n,
         Q = mean(one) * (1 - mean(one)) * c((b1 + b0) %*% sigma %*% (b1 + b0)))
  }
  root <- function(G) uniroot(function(theta) at(theta)$U - G, c(-5, 5), tol = 1e-14)$root
  null <- c(at(0, for_test = TRUE), adjustment(0))
  crude <- adjustment(root(0))
  estimate <- root(crude$G)
  I <- at(estimate)$I
  list(estimate = estimate, se = sqrt((I - crude$Q) / (n * I^2)),
       logrank_z = sqrt(n) * (null$U - null$G) / sqrt(null$I - null$Q))
}
