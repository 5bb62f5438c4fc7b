# Makes up the trials in this folder.

set.seed(1)

# Unequal cells, slopes that differ by site and arm, and errors that differ by arm, so that no two
# methods agree by accident.
n <- 210
site <- sample(c("east", "north", "west"), n, replace = TRUE, prob = c(0.4, 0.33, 0.27))
arm <- sample(c("control", "dose1", "dose2"), n, replace = TRUE, prob = c(0.4, 0.3, 0.3))
k <- as.integer(factor(site)) - 2
a <- as.integer(factor(arm)) - 1
x1 <- rnorm(n) + k / 2
x2 <- x1 / 2 + rnorm(n)
x3 <- rexp(n)
years <- round(runif(n, 0.5, 2 + a / 2), 2)
wait <- rexp(n, exp(0.8 * x1 - 0.4 * x2 + 0.3 * k - 0.3 * a) / 6)
leaves <- runif(n, 3, 18)
write.csv(data.frame(
  patient = seq_len(n), site, arm,
  x1 = round(x1, 2), x2 = round(50 + 10 * x2, 1), x3 = round(x3, 2),
  y = round(10 + k + x1 * (2 + k) + a * (0.4 + x2 / 2 + k / 3) + sin(x3) + rnorm(n) * (1 + a), 2),
  cured = rbinom(n, 1, plogis(x1 - x2 / 2 + 0.4 * a - 0.4)),
  attacks = rnbinom(n, size = 3, mu = years * exp(0.6 + 0.4 * x1 - 0.2 * a + 0.2 * k)),
  years,
  months = ceiling(pmin(wait, leaves)), died = as.integer(wait <= leaves)
), "trial.csv", row.names = FALSE, quote = FALSE)

# Twelve matched sets, each with one patient in every arm.
set <- rep(1:12, each = 3)
a <- rep(0:2, 12)
write.csv(data.frame(
  patient = seq_along(set), set, arm = c("control", "dose1", "dose2")[a + 1],
  y = round(20 + 3 * rnorm(12)[set] + 0.6 * a + rnorm(36), 2)
), "matched.csv", row.names = FALSE, quote = FALSE)

# Six arrivals, few enough to list every allocation.
write.csv(data.frame(
  site = c("A", "A", "B", "A", "B", "A"),
  sex = c("F", "M", "F", "F", "F", "F"),
  age = c(61, 48, 55, 70, 43, 58)
), "arrivals.csv", row.names = FALSE, quote = FALSE)
