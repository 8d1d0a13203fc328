# This model simulates a day at a counter with several servers. Put your own program in its place.
# It takes a seed and the number of servers, and prints one line for each output.
awk -v seed="$1" -v servers="$2" '
function exponential(mean) {
    seed = seed * 48271 % 2147483647  # the generator of Park and Miller, which is the same in every awk
    return -mean * log(seed / 2147483647)
}
BEGIN {
    for (customer = 1; customer <= 200; customer++) {
        now += exponential(1.0)
        server = 1
        for (other = 2; other <= servers; other++)
            if (free_at[other] < free_at[server]) server = other
        wait = free_at[server] > now ? free_at[server] - now : 0
        free_at[server] = now + wait + exponential(2.5)
        total += wait
        if (wait > longest) longest = wait
    }
    printf "mean_wait = %.17g\nlongest_wait = %.17g\n", total / 200, longest
}'
