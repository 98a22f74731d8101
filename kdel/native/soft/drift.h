/* The forward-backward (BCJR) pass over the drift of one read. codes/soft/drift.py explains the model, and holds the
 * Python reference. A read is a received copy of a codeword, a unit is what the channel deletes or inserts, and the
 * drift is the number of units received so far minus the number sent.
 *
 * A window of 8 M states is stored as M vectors of 8 floats, with state s in lane s / M of vector s % M. The neighbours
 * of a vector's states are then the same lanes of the adjacent vectors, and only the first and the last vector need
 * their lanes rotated.
 *
 * Throughout, `a` holds the forward probabilities (alpha), `b` the backward probabilities (beta), `i` is the index of a
 * sent unit, and `low` is the drift of state 0. M and SOFT are compile-time constants after inlining. SOFT is 1 if the
 * read has a confidence for each unit. */
#pragma once

#include <math.h>

#include "../bits.h"

#define BLOCK 16     /* the number of sent units between two moves of the window */
#define WIDEST 128   /* the largest number of states in a window */
#define FLOOR 1e-12f /* added to every state's probability, so that the pass can recover after losing the true drift */

typedef float Floats __attribute__((vector_size(32), aligned(4), may_alias));
typedef int32_t Ints __attribute__((vector_size(32), aligned(4), may_alias));

#if defined(__clang__) || __GNUC__ >= 12
#define ROTATED(v, ...) __builtin_shufflevector(v, v, __VA_ARGS__)
#else
#define ROTATED(v, ...) __builtin_shuffle(v, (Ints){__VA_ARGS__})
#endif
/* Keeps the lanes of v in which the mask is all ones, and zeroes the others. */
#define ONLY(mask, v) ((Floats)((mask) & (Ints)(v)))

/* With vector registers for floats, the sweep is compiled once for each width, with its loops unrolled. Without them,
 * as on 32-bit ARM, and under AddressSanitizer, that takes the compiler minutes and most of a gigabyte. Those builds
 * have one sweep for all widths. */
#if (defined(__SSE2__) || defined(__aarch64__)) && !defined(__SANITIZE_ADDRESS__)
#define SWEEP_FOR_EACH_WIDTH 1
#define EACH(m) _Pragma("GCC unroll 16") for (int m = 0; m < M; m++)
#else
#define SWEEP_FOR_EACH_WIDTH 0
#define EACH(m) for (int m = 0; m < M; m++)
#endif

/* UP and DOWN give `factor` times the probabilities in v of the states one above, and one below, those of vector m.
 * States outside the window count as zero. The mask that zeroes them is applied to the factor and not to v, which keeps
 * the masking out of the dependency chain from one step to the next. */
#define NOT_LAST(m) ((Ints){-1, -1, -1, -1, -1, -1, -1, -((m) + 1 < M)})
#define NOT_FIRST(m) ((Ints){-((m) > 0), -1, -1, -1, -1, -1, -1, -1})
#define UP(factor, v, m) \
    (ONLY(NOT_LAST(m), (factor) - (Floats){0}) * \
     ((m) + 1 < M ? (Floats)(v)[((m) + 1) % M] : (Floats)ROTATED((v)[0], 1, 2, 3, 4, 5, 6, 7, 0)))
#define DOWN(factor, v, m) \
    (ONLY(NOT_FIRST(m), (factor) - (Floats){0}) * \
     ((m) ? (Floats)(v)[((m) + M - 1) % M] : (Floats)ROTATED((v)[M - 1], 7, 0, 1, 2, 3, 4, 5, 6)))

/* Adds the three terms of vector m's update. A term whose lanes were rotated is ready last, so it is added last. */
#define STEP(same, up, down) (m ? (same) + (down) + (up) : (same) + (up) + (down))

/* The parameters and the scratch memory that all reads of one call share. */
typedef struct {
    /* A codeword has `units` units of `unit` bits, in `blocks` blocks. With `tracks`, the window follows the forward
     * pass's mean drift instead of the previous pass's path. With `counts`, edits are counted instead of odds. */
    int32_t units, unit, blocks, wanted_units, wanted_bits, tracks, counts;
    const uint8_t *known, *wanted; /* for each unit, the masks of its known bits and of the bits that need odds */
    float lose, keep, swap, gain, replace; /* the channel's probabilities, as in _Trellis in drift.py */
    const float *hit; /* for each mask of known bits, what a match in those bits adds to the emission likelihood */
    /* `low` has the lowest drift of each block's window. `text` has the current read, deinterleaved into M rows of
     * `stripe` elements each (see CELL). */
    int32_t *low, *text, stripe;
    float *sureness; /* the confidence of each received unit, from 0 to 1, in the same layout as `text` */
    Floats *rows;    /* the probabilities that one direction of the pass saves for the other */
    int in_pairs; /* whether the call meets the preconditions of from_both_ends */
} Pass;

/* The inputs and outputs for one read. */
typedef struct {
    const uint8_t *sent, *got, *confidence; /* `got` has the received units; `confidence` may be NULL */
    int32_t length, *path; /* the number of received units, and the mean drift at each block boundary */
    float *odds; /* P(0) / P(1) for each wanted bit */
    double *fit; /* the log-likelihood, and the expected numbers of deletions, insertions and flips */
} Read;

INLINE float sum_of(const Floats *lanes) {
    Floats v = *lanes;
    v += ROTATED(v, 4, 5, 6, 7, 0, 1, 2, 3);
    v += ROTATED(v, 2, 3, 0, 1, 6, 7, 4, 5);
    return v[0] + v[1];
}

/* Normalises the probabilities in v to a sum of 1, and returns their previous sum. */
INLINE float rescale(const int M, Floats *v) {
    Floats all = v[0];
    EACH(m) if (m) all += v[m];
    const float sum = sum_of(&all), scale = 1 / sum;
    EACH(m) v[m] *= scale;
    return sum;
}

/* Returns the mean state under the weights in v, rounded, or the middle state if that mean is not a valid state. */
INLINE int32_t mean_state(const int M, const Floats *v) {
    Floats all = {0}, moment = {0};
    EACH(m) all += v[m], moment += v[m] * ((Floats){0, 1, 2, 3, 4, 5, 6, 7} * (float)M + (float)m);
    const float mean = sum_of(&moment) / sum_of(&all);
    return mean >= 0 && mean < 8 * M ? (int32_t)(mean + 0.5f) : 4 * M;
}

/* Moves the window up by `by` drift values: state s gets the probability that state s + by had, plus FLOOR. */
INLINE void move_window(const int M, Floats *v, int32_t by) {
    for (by = by > 8 * M ? 8 * M : by; by > 0; by--) {
        Floats moved[WIDEST / 8];
        EACH(m) moved[m] = UP(1.0f, v, m);
        EACH(m) v[m] = moved[m];
    }
    for (by = by < -8 * M ? -8 * M : by; by < 0; by++) {
        Floats moved[WIDEST / 8];
        EACH(m) moved[m] = DOWN(1.0f, v, m);
        EACH(m) v[m] = moved[m];
    }
    EACH(m) v[m] += FLOOR;
}

/* CELL is the index in `text` of position `place` of the read. GOT loads the received units at the positions `place`,
 * `place` + M, and so on, one per lane, and SURE loads their confidences. MATCHES tests whether those units agree with
 * the known bits of sent unit i. EMISSION is their likelihood as copies of unit i, relative to random units, and HARD
 * is the same likelihood at full confidence. */
#define CELL(place) ((uint32_t)((place) + WIDEST) % M * pass->stripe + (uint32_t)((place) + WIDEST) / M)
#define GOT(place) (*(const Ints *)(pass->text + CELL(place)))
#define SURE(place) (*(const Floats *)(pass->sureness + CELL(place)))
#define MATCHES(place, i) (((GOT(place) ^ (int32_t)read->sent[i]) & (int32_t)pass->known[i]) == 0)
#define HARD(place, i) (ONLY(MATCHES(place, i), (Floats){0} + pass->hit[pass->known[i]]) + pass->replace)
#define EMISSION(place, i) (SOFT ? 1 + SURE(place) * (HARD(place, i) - 1) : HARD(place, i))

/* Updates the forward probabilities `a` from before unit i to after it. */
INLINE void step_forward(const int M, const int SOFT, const Pass *pass, const Read *read, int32_t i, int32_t low,
                         Floats *a) {
    const float lose = pass->lose, keep = pass->keep, swap = pass->swap, gain = pass->gain;
    Floats next[WIDEST / 8];
    if (pass->known[i]) {
        EACH(m) {
            const Floats e = EMISSION(i + low + m, i);
            next[m] = STEP((swap + keep * e) * a[m] + FLOOR, UP(lose, a, m), DOWN(gain * e, a, m));
        }
    } else {
        EACH(m) next[m] = STEP((swap + keep) * a[m] + FLOOR, UP(lose, a, m), DOWN(gain, a, m));
    }
    EACH(m) a[m] = next[m];
}

/* Updates the backward probabilities `b` from after unit i to before it. */
INLINE void step_back(const int M, const int SOFT, const Pass *pass, const Read *read, int32_t i, int32_t low,
                      Floats *b) {
    const float lose = pass->lose, keep = pass->keep, swap = pass->swap, gain = pass->gain;
    Floats next[WIDEST / 8], e[WIDEST / 8];
    if (pass->known[i]) {
        /* The emissions do not depend on the previous step, so the constant factors are multiplied into them first. */
        EACH(m) e[m] = EMISSION(i + low + m, i);
        EACH(m) next[m] = STEP((swap + keep * e[m]) * b[m] + FLOOR, UP(UP(gain, e, m), b, m), DOWN(lose, b, m));
    } else {
        EACH(m) next[m] = STEP((swap + keep) * b[m] + FLOOR, UP(gain, b, m), DOWN(lose, b, m));
    }
    EACH(m) b[m] = next[m];
}

/* Sets `a` to the prior of the initial drift d, which is 2^-|d| / 3, with d = 0 in the middle of the window. */
INLINE void first_states(const int M, Floats *a) {
    float start[WIDEST / 8][8];
    for (int s = 0; s < 8 * M; s++)
        start[s % M][s / M] = abs(s - 4 * M) > 30 ? FLOOR : 1.0f / 3 / (1 << abs(s - 4 * M));
    memcpy(a, start, sizeof(Floats) * M);
}

/* Returns the lowest drift of a block's window, which is centred on the read's path but kept near the read. */
INLINE int32_t window_of(const int M, const Pass *pass, const Read *read, int32_t block) {
    const int32_t first = block * BLOCK, *path = read->path + block;
    const int64_t goal = (pass->tracks ? path[0] : ((int64_t)path[0] + path[1]) >> 1) - 4 * M;
    return goal > read->length - first ? read->length - first : goal < -WIDEST - first ? -WIDEST - first : goal;
}

/* Runs the forward pass, and stores the log-likelihood in read->fit[0]. If any bits are wanted, it saves the forward
 * probabilities at the start of each block and before each wanted unit in pass->rows. Returns the end of those rows. */
INLINE Floats *forward(const int M, const int SOFT, const Pass *pass, const Read *read) {
    const int32_t often = pass->unit == 8 ? 3 : BLOCK - 1, stores = pass->wanted_units > 0;
    Floats a[WIDEST / 8], *row = pass->rows;
    first_states(M, a);
    double scale = 1, fit = 0;
    for (int32_t block = 0, low = -4 * M; block <= pass->blocks; block++) {
        const int32_t first = block * BLOCK, stop = first + BLOCK < pass->units ? first + BLOCK : pass->units;
        if (pass->tracks || block == pass->blocks) read->path[block] = low + mean_state(M, a);
        if (block == pass->blocks) break;
        pass->low[block] = window_of(M, pass, read, block);
        move_window(M, a, pass->low[block] - low);
        low = pass->low[block];
        if (stores) EACH(m) *row++ = a[m];
        for (int32_t i = first; i < stop; i++) {
            if (pass->wanted[i]) EACH(m) *row++ = a[m];
            step_forward(M, SOFT, pass, read, i, low, a);
            if ((i & often) == often || i + 1 == stop) scale *= rescale(M, a);
        }
        if (scale > 1e100 || scale < 1e-100) fit += log(scale), scale = 1;
    }
    read->fit[0] = fit + log(scale);
    return row;
}

/* Computes the posterior for unit i from the forward probabilities before it and the backward probabilities after it.
 * If edits are counted, it adds the unit's expected edits to read->fit. Otherwise it writes the odds of each wanted
 * bit, the last bit first, moving the pointer *odds back by one before each write. */
INLINE void judge(const int M, const int SOFT, const Pass *pass, const Read *read, int32_t i, int32_t low,
                  const Floats *a, const Floats *b, float **odds) {
    Floats lost = {0}, seen[WIDEST / 8], all = {0}, unsure = {0};
    EACH(m) {
        lost += (UP(pass->lose, a, m) + pass->swap * a[m]) * b[m];
        seen[m] = (pass->keep * a[m] + DOWN(pass->gain, a, m)) * b[m];
        if (SOFT) unsure += seen[m] * (1 - SURE(i + low + m)), seen[m] *= SURE(i + low + m);
        all += seen[m];
        seen[m] = ONLY(MATCHES(i + low + m, i), seen[m]);
    }
    const float hit = pass->hit[pass->known[i]];
    if (pass->counts) {
        Floats right = {0}, added = {0};
        EACH(m) {
            right += seen[m];
            added += (pass->swap * a[m] + DOWN(pass->gain, a, m) * EMISSION(i + low + m, i)) * b[m];
        }
        const Floats wrong = (all - right) * pass->replace, total = lost + unsure + all * pass->replace + right * hit;
        const float scale = 1 / sum_of(&total);
        read->fit[1] += sum_of(&lost) * scale;
        read->fit[2] += sum_of(&added) * scale;
        read->fit[3] += sum_of(&wrong) * scale;
        return;
    }
    const Floats either = lost + unsure + all * pass->replace;
    for (int32_t rest = pass->wanted[i]; rest; rest &= rest - 1) {
        Floats zero = {0}, one = {0};
        EACH(m) {
            const Ints is_zero = (GOT(i + low + m) & (rest & -rest)) == 0;
            zero += ONLY(is_zero, seen[m]), one += ONLY(~is_zero, seen[m]);
        }
        zero = either + 2 * hit * zero, one = either + 2 * hit * one;
        *--*odds = sum_of(&zero) / sum_of(&one);
    }
}

/* Returns the posterior mean drift at a block's start, given the forward and the backward probabilities there. */
INLINE int32_t mean_drift(const int M, int32_t low, const Floats *a, const Floats *b) {
    Floats both[WIDEST / 8];
    EACH(m) both[m] = a[m] * b[m];
    return low + mean_state(M, both);
}

/* Runs the backward pass, and writes the read's odds or edit counts, and its path. `row` is the end of the forward
 * probabilities that `forward` saved. */
INLINE void backward(const int M, const int SOFT, const Pass *pass, const Read *read, const Floats *row) {
    const int32_t often = pass->unit == 8 ? 3 : BLOCK - 1;
    Floats b[WIDEST / 8];
    float *odds = read->odds + pass->wanted_bits;
    EACH(m) b[m] = (Floats){0} + 1.0f / (8 * M);
    for (int32_t block = pass->blocks - 1; block >= 0; block--) {
        const int32_t first = block * BLOCK, stop = first + BLOCK < pass->units ? first + BLOCK : pass->units;
        const int32_t low = pass->low[block];
        for (int32_t i = stop - 1; i >= first; i--) {
            if (pass->wanted[i]) judge(M, SOFT, pass, read, i, low, row -= M, b, &odds);
            step_back(M, SOFT, pass, read, i, low, b);
            if (!(i & often)) rescale(M, b);
        }
        read->path[block] = mean_drift(M, low, row -= M, b);
        if (block) move_window(M, b, pass->low[block - 1] - low);
    }
}

/* Does the work of `forward` and `backward` in one loop. The unit must be the bit, the codeword must be an even number
 * of whole blocks, and the windows must come from the previous pass's path. It computes odds, and counts no edits.
 *
 * With a narrow window, each step has to wait for the result of the previous step, and the processor is mostly idle.
 * The two directions are independent of each other, so their steps are interleaved. Up to the middle of the codeword,
 * each direction saves its probabilities. After the middle, it combines them with those that the other has saved. */
INLINE void from_both_ends(const int M, const Pass *pass, const Read *read) {
    const int32_t blocks = pass->blocks;
    Floats a[WIDEST / 8], b[WIDEST / 8], *rising = pass->rows, *falling = rising + M * (pass->wanted_units + blocks);
    float *rising_odds = read->odds, *falling_odds = read->odds + pass->wanted_bits;
    double scale = 1, fit = 0;
    for (int32_t block = 0; block < blocks; block++) pass->low[block] = window_of(M, pass, read, block);
    first_states(M, a);
    EACH(m) b[m] = (Floats){0} + 1.0f / (8 * M);
    UNROLL for (int has_met = 0; has_met < 2; has_met++)
        for (int32_t up = has_met * blocks / 2; up < (has_met + 1) * blocks / 2; up++) {
            const int32_t down = blocks - 1 - up, low = pass->low[up], high = pass->low[down];
            move_window(M, a, low - (up ? pass->low[up - 1] : -4 * M));
            if (has_met) read->path[up] = mean_drift(M, low, a, rising);
            else EACH(m) rising[m] = a[m];
            rising += M;
            _Pragma("GCC unroll 4") for (int32_t t = 0; t < BLOCK; t++) {
                const int32_t i = up * BLOCK + t, j = down * BLOCK + BLOCK - 1 - t;
                if (pass->wanted[i]) {
                    float *odds = ++rising_odds;
                    if (has_met) judge(M, 0, pass, read, i, low, a, rising, &odds);
                    else EACH(m) rising[m] = a[m];
                    rising += M;
                }
                if (pass->wanted[j]) {
                    float *odds = falling_odds--;
                    falling -= M;
                    if (has_met) judge(M, 0, pass, read, j, high, falling, b, &odds);
                    else EACH(m) falling[m] = b[m];
                }
                step_forward(M, 0, pass, read, i, low, a);
                step_back(M, 0, pass, read, j, high, b);
            }
            scale *= rescale(M, a), rescale(M, b), falling -= M;
            if (has_met) read->path[down] = mean_drift(M, high, falling, b);
            else EACH(m) falling[m] = b[m];
            if (down) move_window(M, b, pass->low[down - 1] - high);
            if (scale > 1e100 || scale < 1e-100) fit += log(scale), scale = 1;
        }
    read->path[blocks] = pass->low[blocks - 1] + mean_state(M, a);
    read->fit[0] = fit + log(scale);
}

/* Copies one read into the deinterleaved layout of pass->text, and runs the whole forward-backward pass on it. */
INLINE void sweep(const int M, const int SOFT, Pass *pass, const Read *read) {
    pass->stripe = (read->length + 2 * WIDEST + 2 * BLOCK) / M + 1;
    memset(pass->text, 0, sizeof(int32_t) * M * pass->stripe);
    for (int32_t r = 0; r < M; r++) {
        int32_t *restrict to = pass->text + r * pass->stripe + WIDEST / M;
        for (size_t j = 0, count = (read->length - r + M - 1) / M; j < count; j++) to[j] = read->got[M * j + r];
    }
    for (int32_t r = 0; SOFT && r < M; r++) {
        float *restrict to = memset(pass->sureness + r * pass->stripe, 0, sizeof(float) * pass->stripe);
        for (size_t j = 0, count = (read->length - r + M - 1) / M; j < count; j++)
            to[WIDEST / M + j] = read->confidence[M * j + r] * (1.0f / 255);
    }
    read->fit[1] = read->fit[2] = read->fit[3] = 0;
    const Pass own = *pass; /* No pointer can alias a local copy, so the rates can stay in registers. */
    if (SWEEP_FOR_EACH_WIDTH && M <= 4 && !SOFT && own.in_pairs) {
        from_both_ends(M, &own, read);
        return;
    }
    const Floats *row = forward(M, SOFT, &own, read);
    if (pass->wanted_units) backward(M, SOFT, &own, read, row);
}

/* Defines sweep_16, sweep_32 and so on: the versions of `sweep` for each window width. */
#if SWEEP_FOR_EACH_WIDTH
#define SWEEP(width) \
    HOT void sweep_##width(Pass *pass, const Read *read) { \
        read->confidence ? sweep(width / 8, 1, pass, read) : sweep(width / 8, 0, pass, read); \
    }
#else
#if __has_attribute(optimize)
__attribute__((optimize("O1"))) /* or GCC would unroll every loop for the widest window */
#endif
static __attribute__((noinline)) void any_sweep(int width, Pass *pass, const Read *read) {
    sweep(width / 8, read->confidence != NULL, pass, read);
}
#define SWEEP(width) \
    static void sweep_##width(Pass *pass, const Read *read) { any_sweep(width, pass, read); }
#endif
SWEEP(16)
SWEEP(32)
SWEEP(64)
SWEEP(128)
