# One replication for each start of R: Rscript ward.R SEED BEDS ARRIVAL_RATE MEAN_STAY
source("ward_model.R")

args <- as.numeric(commandArgs(trailingOnly = TRUE))
set.seed(args[1])
result <- simulate_ward(beds = args[2], arrival_rate = args[3], mean_stay = args[4])

# With 17 digits, no bit is lost on the way.
cat(sprintf("%s = %.17g\n", names(result), result), sep = "")
