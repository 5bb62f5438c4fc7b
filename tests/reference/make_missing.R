# Doubly robust means by lm and glm, on made-up data with dropout at two visits.
set.seed(1)
n <- 400
d <- data.frame(arm = rep(0:1, n / 2), site = sample(c("a", "b"), n, TRUE), x = round(rnorm(n), 2))
d$week4 <- round(0.5 * d$x + 0.3 * d$arm + rnorm(n), 2)
d$week8 <- round(0.7 * d$week4 + rnorm(n), 2)
d$y <- round(0.6 * d$week8 + 0.3 * d$week4^2 + 0.5 * d$arm + rnorm(n), 2)
d$cured <- as.integer(d$y > 0.6)
early <- runif(n) < plogis(-1.4 + 0.5 * d$week4)
late <- early | runif(n) < plogis(-1.1 - 0.5 * d$week8)
d$week8[early] <- NA
d[late, c("y", "cured")] <- NA
write.csv(d, "dropout.csv", row.names = FALSE, na = "", quote = FALSE)

fitted_on <- function(formula, family, rows, a) {
  control <- glm.control(epsilon = 1e-14)
  predict(glm(formula, family, a[rows, ], weights = w, control = control), a, type = "response")
}

# One arm's mean under patient weights w.
arm_mean <- function(a, outcome, shift) {
  binary <- outcome == "cured"
  family <- if (binary) quasibinomial else gaussian
  moved <- function(q) if (binary) plogis(qlogis(q) + shift) else q + shift
  slope <- function(q) if (binary) moved(q) * (1 - moved(q)) / (q * (1 - q)) else 1
  a$out <- a[[outcome]]
  a$r1 <- !is.na(a$week8)
  a$r2 <- !is.na(a$out)
  a$q2 <- fitted_on(out ~ site + x + week4 + week8, family, a$r2, a)
  q1 <- fitted_on(q2 ~ site + x + week4, family, a$r1, a)
  e2 <- fitted_on(r2 ~ site + x + week4 + week8, quasibinomial, a$r1, a)
  e1 <- fitted_on(r1 ~ site + x + week4, quasibinomial, TRUE, a)
  last <- ifelse(a$r2, a$out - a$q2, 0)
  if (shift == 0) {
    score <- q1 + ifelse(a$r1, (a$q2 - q1) / e1 + last / (e1 * e2), 0)
  } else {
    first <- (1 / e1 - 1) * slope(q1) * (a$q2 + last / e2 - q1)
    second <- (1 / e2 - 1) * slope(a$q2) * last
    score <- ifelse(a$r1, ifelse(a$r2, a$out, moved(a$q2)) + first + second, moved(q1))
  }
  weighted.mean(score, a$w)
}

cases <- list()
for (outcome in c("y", "cured")) for (shifts in list(c(0, 0), c(0.5, -1.5))) {
  arms <- sapply(0:1, function(arm) {
    a <- cbind(d[d$arm == arm, ], w = 1)
    at <- function(i, by) {
      a$w[i] <- 1 + by
      arm_mean(a, outcome, shifts[arm + 1])
    }
    # The sandwich variance, from the slope of the whole procedure in each patient's weight.
    influence <- sapply(seq_len(nrow(a)), function(i) (at(i, 1e-3) - at(i, -1e-3)) / 2e-3)
    left_out <- sapply(seq_len(nrow(a)), function(i) arm_mean(a[-i, ], outcome, shifts[arm + 1]))
    c(at(1, 0), sum(influence^2), (nrow(a) - 1)^2 / nrow(a) * var(left_out))
  })
  cases[[length(cases) + 1]] <- list(
    outcome = outcome, shifts = shifts, means = arms[1, ],
    sandwich_se = sqrt(sum(arms[2, ])), jackknife_se = sqrt(sum(arms[3, ]))
  )
}
jsonlite::write_json(cases, "missing.json", digits = 12, auto_unbox = TRUE, pretty = TRUE)
