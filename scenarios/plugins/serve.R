# Reads data sets from standard input, and answers each with the terms that the given script's fit() returns.
source(commandArgs(TRUE)[1])
input <- file("stdin", "r")
while (length(head <- scan(input, nlines = 1, quiet = TRUE))) {
  data <- read.csv(text = readLines(input, head[1]), check.names = FALSE)
  set.seed(head[2])
  answer <- tryCatch({
    capture.output(terms <- fit(data))
    paste(rownames(terms), apply(terms, 1, function(row) paste(sprintf("%.17g", row), collapse = "\t")), sep = "\t")
  }, error = function(e) paste("!", gsub("\\s+", " ", conditionMessage(e))))
  cat(answer, "", sep = "\n")
  flush(stdout())
}
