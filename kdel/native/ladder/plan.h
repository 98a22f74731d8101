/* The search for the shortest layout. codes/ladder/layout.py has the reference, with the same names. */
#pragma once

#include "../bits.h"

#define MAX_PLANNED_LEVELS 32

typedef struct {
    int64_t symbols, length, trim;
    int width[MAX_PLANNED_LEVELS];
} Plan;

INLINE int bit_length(int64_t value) { return value ? 64 - __builtin_clzll(value) : 0; }
INLINE int round_up(int bits, int unit) { return (bits + unit - 1) / unit * unit; }
INLINE int64_t count_on(int64_t symbols, int level) { return ((symbols >> level) + 1) / 2; }
INLINE int greater(int a, int b) { return a > b ? a : b; }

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

static int64_t room_of(int64_t symbols, int k, const int *width) {
    int64_t room = 0;
    for (int level = 0; count_on(symbols, level) > k; level++) room += (count_on(symbols, level) - k) * width[level];
    return room;
}

/* The least count of symbols up to `high` that has room. Unless the widths are `held`, they follow the count. */
static int64_t fewest(int64_t need, int k, int unit, int finest, int64_t high, const int *held) {
    int64_t low = 2 * k + 1;
    int width[MAX_PLANNED_LEVELS];
    while (low < high) {
        const int64_t middle = (low + high) / 2;
        if (!held) plan_widths(width, middle, k, unit, finest);
        if (room_of(middle, k, held ? held : width) >= need) high = middle;
        else low = middle + 1;
    }
    return low;
}

static Plan fit(int64_t need, int k, int unit, int finest) {
    Plan plan = {fewest(need, k, unit, finest, 2 * k + need, NULL)};
    plan_widths(plan.width, plan.symbols, k, unit, finest);
    plan.symbols = fewest(need, k, unit, finest, plan.symbols, plan.width);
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

static Plan shortest_layout(int64_t need, int k, int unit) {
    Plan best = fit(need, k, unit, round_up(3, unit));
    for (int finest = best.width[0] + unit; finest <= 16;) {
        const Plan plan = fit(need, k, unit, finest);
        if (plan.length < best.length) best = plan;
        finest = plan.width[0] + unit;
    }
    return best;
}
