# The same model as a persistent program: R starts once, and answers one line of JSON with another.
source("ward_model.R")

# This reads a flat object of numbers. For anything more, use jsonlite::fromJSON.
read_request <- function(line) {
  pairs <- strsplit(strsplit(gsub('[{}" ]', "", line), ",")[[1]], ":")
  setNames(lapply(pairs, function(pair) as.numeric(pair[2])), sapply(pairs, `[`, 1))
}

input <- file("stdin", "r")
while (length(line <- readLines(input, n = 1))) {
  request <- read_request(line)
  set.seed(request$seed)
  request$seed <- NULL
  result <- do.call(simulate_ward, request)
  cat("{", paste(sprintf('"%s": %.17g', names(result), result), collapse = ", "), "}\n", sep = "")
  flush(stdout())
}
