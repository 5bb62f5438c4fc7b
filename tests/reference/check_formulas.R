# Holds formulas.R to the values of RobinCar2 and other packages on public trials, in ../shared.

source("formulas.R")
shared <- c(commandArgs(trailingOnly = TRUE), "../../../shared")[1]
listed <- file.path(shared, "reference", "analysis.json")
cases <- jsonlite::fromJSON(listed, simplifyDataFrame = FALSE)

gaps <- sapply(cases, function(case) {
  data <- read.csv(file.path(shared, "data", case$data))
  for (column in names(case$keep)) data <- data[data[[column]] %in% case$keep[[column]], ]
  data <- data[complete.cases(data[case$complete]), ]
  stopifnot(nrow(data) == case$n)
  data$arm <- relevel(factor(data[[case$treatment]]), as.character(case$control))
  d <- as_trial(data, case$outcome, unlist(case$strata), unlist(case$covariates))
  if (case$method == "survival") {
    found <- if (ncol(d$x)) adjusted_logrank(d, data[[case$event]]) else return(NA)
    return(max(abs(unlist(found) - unlist(case[names(found)]))))
  }
  model <- switch(case$method,
    none = fixed_vectors(d),
    ols = regression(d),
    ols_by_stratum = regression(d, by_stratum = TRUE),
    working_glm(d, case$family, interactions = case$method == "glm_interactions")
  )
  found <- against_control(arm_means(d, model, "asymptotic"), case$contrast)
  at <- match(case$arm, levels(d$arm)[-1])
  max(abs(found$estimate[at] - case$estimate), abs(found$se[at] - case$se_asymptotic))
})

# The survival cases without covariates do not concern formulas.R.
methods <- sapply(cases, `[[`, "method")
kept <- methods != "survival" | lengths(lapply(cases, `[[`, "covariates")) > 0
print(data.frame(cases = c(table(methods[kept])), gap = tapply(gaps[kept], methods[kept], max)))
stopifnot(gaps[kept] < 1e-8)
