# A hospital ward without a waiting list: a patient who finds every bed taken is turned away.
# This is Erlang's loss system, so the share of patients turned away has a closed form.

simulate_ward <- function(beds, arrival_rate, mean_stay, patients = 300, warm_up = 100) {
  count <- warm_up + patients
  arrival <- cumsum(rexp(count, arrival_rate))
  stay <- rexp(count, 1 / mean_stay)
  free_at <- numeric(beds)
  occupied <- numeric(count)
  for (i in seq_len(count)) {
    occupied[i] <- sum(free_at > arrival[i])
    if (occupied[i] < beds) free_at[which.min(free_at)] <- arrival[i] + stay[i]
  }
  seen <- occupied[-seq_len(warm_up)]
  c(turned_away = mean(seen == beds), occupancy = mean(seen) / beds)
}
