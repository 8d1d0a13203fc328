/* A shop that reviews its stock each week, and orders up to a fixed level (a base-stock policy).
 *
 * It reads its settings from inventory.in, and writes a row for each week to weeks.csv.
 * Build it with: cc -O2 -o inventory inventory.c -lm
 */
#include <math.h>
#include <stdint.h>
#include <stdio.h>

#define WEEKS 12

static uint64_t state;

/* Return a uniform number in (0, 1), from Steele, Lea and Flood's generator SplitMix64. */
static double uniform(void) {
    uint64_t z = state += 0x9E3779B97F4A7C15u;
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9u;
    z = (z ^ z >> 27) * 0x94D049BB133111EBu;
    return (((z ^ z >> 31) >> 12) + 0.5) / 0x1p52;
}

int main(void) {
    unsigned long seed;
    double level, mean_demand;
    FILE *settings = fopen("inventory.in", "r");
    if (!settings || fscanf(settings, " seed %lu level %lf mean_demand %lf", &seed, &level, &mean_demand) != 3) {
        fputs("inventory.in must give seed, level and mean_demand, in that order\n", stderr);
        return 1;
    }
    FILE *weeks = fopen("weeks.csv", "w");
    if (!weeks) {
        perror("weeks.csv");
        return 1;
    }
    state = seed;
    double lost_so_far = 0;
    fputs("stock,lost_so_far\n", weeks);
    for (int week = 0; week < WEEKS; week++) {
        double demand = -mean_demand * log(uniform());
        lost_so_far += fmax(demand - level, 0);
        fprintf(weeks, "%.17g,%.17g\n", fmax(level - demand, 0), lost_so_far);
    }
    return fclose(weeks) != 0;
}
