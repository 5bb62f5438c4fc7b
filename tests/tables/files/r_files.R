# Writes the R files of this folder. Run it here, with the package haven installed.
d <- data.frame(
  arm = factor(c("drug", NA, "placebo"), levels = c("placebo", "drug", "unused")),
  site = factor(c(10, 2, 7)),
  grade = ordered(c("low", "high", "low"), levels = c("low", "high")),
  died = c(TRUE, NA, FALSE),
  visits = c(3L, NA, 1L),
  number = 1:3,
  sorted = sort(c(2.5, 1.5, 3.5)),
  kit = as.character(c(7, NA, 1.5)),
  town = c("NA", NA, iconv("Z\u00fcrich", "UTF-8", "latin1")),
  seen = as.Date(c("2024-01-31", NA, "9999-12-31")),
  dosed = as.POSIXct(c("2024-07-01 08:30:00", NA, "2024-01-01 23:00:00"), tz = "Europe/Paris"),
  stay = as.difftime(c(1.5, 2, NA), units = "days"),
  row.names = c("P1", "P2", "P3")
)
d$weight <- structure(c(61.5, -99, 80), label = "Body weight", units = "kg")
d$dose <- structure(
  c(1, 2, 3), class = "units",
  units = structure(list(numerator = "mg", denominator = "kg"), class = "symbolic_units")
)
d$sex <- haven::labelled_spss(c(1, 2, 9), c(Male = 1, Female = 2, Refused = 9), na_values = 9,
                              label = "Sex at birth")
d$scaled <- scale(c(1, 2, 3))
d$pair <- cbind(1:3, 4:6)
d$listed <- list(1, 1:2, "a")
saveRDS(d, "types.rds", compress = "xz")

baseline <- tibble::tibble(id = c("007", "008"), age = c(40, 50))
outcomes <- data.frame(y = 1:5)[c(2, 4, 5), , drop = FALSE]
fit <- lm(age ~ 1, baseline)
helper <- function(x) x + 1
save(baseline, outcomes, fit, helper, file = "several.RData", compress = "bzip2")
save(baseline, file = "old.rda", version = 2, ascii = TRUE)
saveRDS(fit, "model.rds")
saveRDS(structure(list(a = 1:2e9), class = "data.frame", row.names = c(NA, -2e9L)), "vast.rds")
