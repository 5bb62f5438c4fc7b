# Writes designs.json: the exact chance of every allocation of arrivals.csv under each design.
#
# No package at hand has these, so the rules are those of docs/methods.md, written out. A rule takes
# the virtual arms of the earlier patients, and gives the next patient's chance of each of `m`.

arrivals <- read.csv("arrivals.csv")
BOTH <- c("site", "sex")

# The arms of those earlier patients who share the next one's levels of `factors`.
alike <- function(earlier, factors) {
  same <- rep(TRUE, length(earlier))
  for (f in arrivals[factors]) same <- same & f[seq_along(earlier)] == f[length(earlier) + 1]
  earlier[same]
}

in_stratum <- function(factors, weights) function(earlier, m) {
  prop.table(weights(tabulate(alike(earlier, factors), m)))
}

least_imbalance <- function(p, groups, weights, spread = var) function(earlier, m) {
  scores <- sapply(1:m, function(a) {
    sum(weights * sapply(groups, function(g) spread(tabulate(c(alike(earlier, g), a), m))))
  })
  best <- which(scores < min(scores) + 1e-9)
  rowMeans(sapply(best, function(a) ifelse(1:m == a, p, (1 - p) / (m - 1))))
}

blocks <- function(factors, sizes) function(earlier, m) {
  # The chance that a stratum's list starts with `arms`, over every way to cut it into blocks.
  starts_with <- function(arms) {
    if (!length(arms)) return(1)
    mean(sapply(sizes, function(size) {
      places <- rep(size / m, m)
      chance <- 1
      for (a in head(arms, size)) {
        chance <- chance * max(places[a], 0) / sum(places)
        places[a] <- places[a] - 1
      }
      chance * starts_with(tail(arms, -size))
    }))
  }
  prop.table(sapply(1:m, function(a) starts_with(c(alike(earlier, factors), a))))
}

atkinson <- function(earlier, m) {
  if (!length(earlier)) return(c(0.5, 0.5))
  rows <- with(arrivals, cbind(1, site == "A", site == "B", age - age[1]))
  before <- rows[seq_along(earlier), , drop = FALSE]
  norms <- sqrt(colSums(before^2))
  rows <- rows %*% diag(ifelse(norms > 0, 1 / norms, 0))
  before <- rows[seq_along(earlier), , drop = FALSE]
  d <- c(rows[length(earlier) + 1, ] %*% MASS::ginv(crossprod(before)) %*%
           crossprod(before, c(1, -1)[earlier]))
  prop.table(c((1 - d)^2, (1 + d)^2))
}

cases <- list()
case <- function(name, rule, ..., ratio = c(1, 1)) {
  real <- rep(LETTERS[seq_along(ratio)], ratio)
  patients <- if (length(ratio) > 2) 5 else 6
  follow <- function(earlier, chance) {
    if (length(earlier) == patients) return(setNames(chance, paste(real[earlier], collapse = "")))
    p <- rule(earlier, length(real))
    unlist(lapply(which(p > 1e-12), function(a) follow(c(earlier, a), chance * p[a])))
  }
  paths <- follow(integer(), 1)
  stopifnot(abs(sum(paths) - 1) < 1e-9)
  options <- list(...)
  label <- paste(c(name, options$metric, paste(ratio, collapse = ":")), collapse = " ")
  stopifnot(!label %in% names(cases))
  cases[[label]] <<- list(
    source = "the rule of docs/methods.md, written out in make_designs.R",
    design = c(list(name = name, arms = unique(real), ratio = ratio), options),
    chances = as.list(tapply(paths, names(paths), sum))
  )
}

for (ratio in list(c(1, 1), c(2, 1), c(1, 1, 1))) {
  m <- sum(ratio)
  case("simple", function(earlier, m) rep(1 / m, m), ratio = ratio)
  case("stratified-block", blocks("site", c(m, 2 * m)),
       factors = I("site"), block_sizes = c(m, 2 * m), ratio = ratio)
  case("efron", least_imbalance(0.7, list(BOTH), 1), factors = BOTH, p = 0.7, ratio = ratio)
  case("minimization", least_imbalance(0.8, as.list(BOTH), c(2, 1)),
       factors = BOTH, p = 0.8, weights = c(2, 1), ratio = ratio)
  case("minimization", least_imbalance(0.8, as.list(BOTH), 1, function(n) max(n) - min(n)),
       factors = BOTH, p = 0.8, metric = "range", ratio = ratio)
  case("hu-hu", least_imbalance(0.8, list(NULL, BOTH, "site", "sex"), c(1, 3, 2, 4)),
       factors = BOTH, p = 0.8, overall_weight = 1, stratum_weight = 3, margin_weights = c(2, 4),
       ratio = ratio)
  case("wei", in_stratum("sex", function(n) 1 + 2 * (sum(n) - n)),
       factors = I("sex"), alpha = 1, beta = 2, ratio = ratio)
  case("big-stick", in_stratum("sex", function(n) as.numeric(n - min(n) < 2)),
       factors = I("sex"), bound = 2, ratio = ratio)
}
case("adjustable-coin", in_stratum("sex", function(n) {
  ahead <- 1 / (abs(diff(n))^2 + 1)
  if (n[1] == n[2]) c(1, 1) else ifelse(n == max(n), ahead, 1 - ahead)
}), factors = I("sex"), a = 2)
case("atkinson", atkinson, factors = I("site"), covariates = I("age"))

source("write_cases.R")
write_cases(cases, "designs.json")
