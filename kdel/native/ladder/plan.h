/* The planner, which chooses the number and the widths of a ladder codeword's symbols. The Python reference is
 * `shortest_layout` in kdel/codes/ladder/layout.py, which explains the constants. Every step is part of the stored
 * format (docs/reference/format-1.md). layout.h defines levels, markers and the payload.
 *
 * Throughout, `need` is the number of payload bits required, `unit` the number of bits per unit (1, 2 or 8), and
 * `finest` the smallest width allowed for level 0. */
#pragma once

#include "../bits.h"

#define MAX_PLANNED_LEVELS 32

/* A layout: its number of symbols, the codeword's length in bits, the bits trimmed off symbol 1, and the width in bits
 * of each level's symbols. */
typedef struct {
    int64_t symbols, length, trim;
    int width[MAX_PLANNED_LEVELS];
} Plan;

INLINE int bit_length(int64_t value) { return value ? 64 - __builtin_clzll(value) : 0; }
INLINE int round_up(int bits, int unit) { return (bits + unit - 1) / unit * unit; }

/* Returns how many of a codeword's `symbols` symbols are on the given level. */
INLINE int64_t count_on(int64_t symbols, int level) { return ((symbols >> level) + 1) / 2; }

/* Returns the greater of two integers. */
INLINE int greater(int a, int b) { return a > b ? a : b; }

/* Writes to `width` the symbol width of each coded level for a codeword of `symbols` symbols, and 0 for the other
 * levels.
 *
 * A symbol of w bits above level 0 makes the encoder's check (the certificate) fail with probability about 2^-w. The
 * widths keep the sum of these probabilities within a budget of 9/16 for k below 8, and 2/16 otherwise. The budget is a
 * fixed-point number with 24 bits after the point. */
static void plan_widths(int *width, int64_t symbols, int k, int unit, int finest) {
    int64_t budget = (int64_t)(k < 8 ? 9 : 2) << 20;
    memset(width, 0, sizeof(int) * MAX_PLANNED_LEVELS);
    for (int level = bit_length(symbols) - 1; level > 0; level--) {
        if (count_on(symbols, level) <= k) continue;
        const int64_t scaled = count_on(symbols, level) << 24, share = budget / level;
        width[level] = round_up(greater(bit_length((scaled + share - 1) / share - 1), unit == 8 ? 16 : 6), unit);
        budget -= scaled >> width[level];
    }
    width[0] = round_up(greater(finest, bit_length(count_on(symbols, 0))), unit);
}

/* Returns the size of the payload in bits before trimming: all but the k parity symbols of each coded level. */
static int64_t room_of(int64_t symbols, int k, const int *width) {
    int64_t room = 0;
    for (int level = 0; count_on(symbols, level) > k; level++) room += (count_on(symbols, level) - k) * width[level];
    return room;
}

/* Bisects for the fewest symbols, at most `high`, whose payload holds `need` bits. It uses `fixed_widths` if that is
 * not NULL, and otherwise plans the widths anew for each number of symbols. */
static int64_t fewest_symbols(int64_t need, int k, int unit, int finest, int64_t high, const int *fixed_widths) {
    int64_t low = 2 * k + 1;
    int width[MAX_PLANNED_LEVELS];
    while (low < high) {
        const int64_t middle = (low + high) / 2;
        if (!fixed_widths) plan_widths(width, middle, k, unit, finest);
        if (room_of(middle, k, fixed_widths ? fixed_widths : width) >= need) high = middle;
        else low = middle + 1;
    }
    return low;
}

/* Returns the layout for one value of `finest`. It finds the number of symbols and the coded levels' widths, then sets
 * the markers' width, and finally trims unused bits off symbol 1. */
static Plan fit(int64_t need, int k, int unit, int finest) {
    Plan plan = {fewest_symbols(need, k, unit, finest, 2 * k + need, NULL)};
    plan_widths(plan.width, plan.symbols, k, unit, finest);
    plan.symbols = fewest_symbols(need, k, unit, finest, plan.symbols, plan.width);
    int coded = 0;
    while (count_on(plan.symbols, coded) > k) coded++;
    for (int level = coded; level < bit_length(plan.symbols); level++)
        plan.width[level] = unit == 1 ? greater(5, bit_length(k - 1) + 2) + (coded > 2) : unit == 2 ? 8 : 16;
    const int64_t spare = room_of(plan.symbols, k, plan.width) - need;
    plan.trim = spare - spare % unit < plan.width[0] - unit ? spare - spare % unit : plan.width[0] - unit;
    plan.length = -plan.trim;
    for (int level = 0; level < bit_length(plan.symbols); level++)
        plan.length += count_on(plan.symbols, level) * plan.width[level];
    return plan;
}

/* Returns the shortest of the layouts that `fit` gives for rising widths of level 0, or the earliest on a tie. `need`
 * must be 1 to 2^22, and k 1 to 64. */
static Plan shortest_layout(int64_t need, int k, int unit) {
    Plan best = fit(need, k, unit, round_up(3, unit));
    for (int finest = best.width[0] + unit; finest <= 16;) {
        const Plan plan = fit(need, k, unit, finest);
        if (plan.length < best.length) best = plan;
        finest = plan.width[0] + unit;
    }
    return best;
}
