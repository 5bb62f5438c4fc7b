# JSON with a line for each case. Infinity, which JSON lacks, is the text "Inf".
write_cases <- function(cases, path) {
  text <- sapply(cases, jsonlite::toJSON, auto_unbox = TRUE, digits = I(12), na = "string")
  writeLines(c("{", paste0('"', names(cases), '": ', text, collapse = ",\n"), "}"), path)
}
