# The R half of fit_speed.py. Reads one JSON job a line, and answers with the seconds that each
# repeat took and the log likelihood. Reading the data is not timed.
suppressMessages({
  library(jsonlite)
  library(lme4)
  library(nlme)
})

input <- file("stdin", "r")
while (length(line <- readLines(input, 1)) > 0) {
  job <- fromJSON(line)
  d <- read.csv(job$data)
  for (name in job$factors) d[[name]] <- factor(d[[name]])
  call <- str2lang(job$call)
  seconds <- numeric(job$repeats)
  for (i in seq_along(seconds)) {
    start <- Sys.time()
    model <- suppressWarnings(suppressMessages(eval(call)))
    seconds[i] <- as.numeric(Sys.time() - start, units = "secs")
  }
  answer <- list(seconds = I(seconds), loglik = as.numeric(logLik(model)))
  cat(toJSON(answer, auto_unbox = TRUE, digits = NA), "\n", sep = "")
  flush(stdout())
}
