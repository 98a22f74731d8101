/* Where each symbol lies, and the way from a payload to a codeword and back. See layout.py. */
#pragma once

#include "../narrow.h"

#define MAX_LEVELS 20
#define MAX_MARKERS (2 * MAX_K + 1)

typedef struct {
    Field field;
    uint32_t count;
    /* The rest is set on coded levels only. */
    Lanes *checks;
    uint32_t *locators;
    Weights *parity;
    const Logs *logs; /* if there are any, the two matrices are set in the place of `checks` and `parity` */
    uint16_t *check_matrix, *parity_matrix;
} Level;

/* Bits of the payload that lie side by side in the codeword, then one symbol that is parity or a marker. */
typedef struct {
    uint32_t start, length, symbol;
} Span;

/* Read-only once built, so threads share it. Positions and lengths are in bits. */
typedef struct {
    unsigned k, unit, blocks, levels, coded, widest_probe;
    uint32_t symbols, trim, length, room, spans;
    uint32_t marker[MAX_MARKERS + 1]; /* by symbol >> coded */
    Level level[MAX_LEVELS];
    uint32_t *start; /* symbol i, from 1, is [start[i], start[i + 1]) */
    Span *span;
    uint32_t links, *link; /* the probes of level 0 in order, then those of level 1, and so on */
} Ladder;

/* Working memory of one call. */
typedef struct {
    uint32_t *value, *row, *starters, *stretch_at, *stretch_state, *stretch_bits, *stretch_inside;
    uint8_t *flag, *in, *out, *reversed;
} Scratch;

INLINE unsigned level_of(uint32_t symbol) { return __builtin_ctz(symbol); }
INLINE uint32_t symbol_at(unsigned level, uint32_t index) { return (2 * index + 1) << level; }
INLINE unsigned width_of(const Ladder *ladder, uint32_t i) { return ladder->start[i + 1] - ladder->start[i]; }

HOT int make_level(const Ladder *ladder, Level *level) {
    if (!(level->locators = malloc(sizeof(uint32_t) * level->count))) return 0;
    if ((level->logs = logs_of(level->field))) {
        for (uint32_t j = 0; j < level->count; j++) level->locators[j] = level->logs->power[j];
        level->check_matrix = check_matrix(level->logs, ladder->k, level->count);
        level->parity_matrix = parity_matrix(level->logs, ladder->k, level->count - ladder->k);
        return level->check_matrix && level->parity_matrix;
    }
    level->checks = aligned_alloc(sizeof(Lanes), sizeof(Lanes) * ladder->blocks * level->count);
    level->parity = malloc(sizeof(Weights));
    if (!level->checks || !level->parity) return 0;
    make_checks(level->field, ladder->blocks, level->count, level->checks, level->locators);
    Row last = {0};
    memcpy(last.at, level->locators + level->count - ladder->k, sizeof(uint32_t) * ladder->k);
    make_weights(level->field, ladder->k, ladder->blocks, level->parity, &last);
    return 1;
}

/* Fills in the positions and tables that follow from the layout. 0 if memory ran out. */
static int make_ladder(Ladder *ladder) {
    ladder->blocks = (ladder->k + LANES - 1) / LANES;
    ladder->start = calloc(ladder->symbols + 2, sizeof(uint32_t));
    ladder->span = calloc(ladder->k * ladder->levels, sizeof(Span));
    ladder->link = calloc(ladder->symbols, sizeof(uint32_t));
    if (!ladder->start || !ladder->span || !ladder->link) return 0;
    for (unsigned v = 0; v < ladder->coded; v++)
        for (uint32_t probe = 2 << v; probe <= ladder->symbols; probe += 2 << v) ladder->link[ladder->links++] = probe;
    for (unsigned v = 1; v < ladder->levels; v++)
        if (ladder->level[v].field.width > ladder->widest_probe) ladder->widest_probe = ladder->level[v].field.width;
    uint32_t open = 0;
    for (uint32_t i = 1; i <= ladder->symbols; i++) {
        const Level *level = &ladder->level[level_of(i)];
        ladder->start[i + 1] = ladder->start[i] + level->field.width - (i == 1 ? ladder->trim : 0);
        if ((i >> (level_of(i) + 1)) + ladder->k >= level->count) {
            ladder->span[ladder->spans++] = (Span){open, ladder->start[i] - open, i};
            ladder->room += ladder->start[i] - open;
            open = ladder->start[i + 1];
        }
    }
    ladder->length = open; /* the last symbol is the last of its level, so it closed a span */
    for (unsigned v = 0; v < ladder->coded; v++)
        if (!make_level(ladder, &ladder->level[v])) return 0;
    return 1;
}

/* One zeroed block, which `value` points to. 0 if memory ran out. */
static int make_scratch(const Ladder *ladder, Scratch *scratch) {
    const size_t cells = ladder->symbols + 2 * LANES, buffer = bytes_for(ladder->length) + SLACK;
    uint32_t *words = calloc(cells * (7 * sizeof(uint32_t) + 1) + 3 * buffer, 1);
    if (!words) return 0;
    uint32_t **rows[7] = {&scratch->value,         &scratch->row,           &scratch->starters,
                          &scratch->stretch_at,    &scratch->stretch_state, &scratch->stretch_bits,
                          &scratch->stretch_inside};
    for (int i = 0; i < 7; i++, words += cells) *rows[i] = words;
    scratch->flag = (uint8_t *)words;
    scratch->in = scratch->flag + cells;
    scratch->out = scratch->in + buffer;
    scratch->reversed = scratch->out + buffer;
    return 1;
}

static void free_ladder(Ladder *ladder) {
    for (unsigned v = 0; v < MAX_LEVELS; v++) {
        free(ladder->level[v].checks);
        free(ladder->level[v].locators);
        free(ladder->level[v].parity);
        free(ladder->level[v].check_matrix);
        free(ladder->level[v].parity_matrix);
    }
    free(ladder->start);
    free(ladder->span);
    free(ladder->link);
}

/* The first `count` symbols of level v, from where they lie in a whole word. */
INLINE void read_symbols(const Ladder *ladder, const uint8_t *word, unsigned v, uint32_t count,
                         uint32_t *restrict row) {
    const unsigned width = ladder->level[v].field.width;
    const uint32_t *start = ladder->start + (1 << v), mask = (1u << width) - 1;
    const size_t stride = 2 << v;
    /* Symbols 2j and 2j + 1 of a level are always equally far apart, and on level 0 one read often holds both. */
    const unsigned apart = width + ladder->level[1].field.width;
    size_t j = 0;
    if (v == 0 && apart + width <= 56) {
        for (; j < 2 && j < count; j++) row[j] = get_bits(word, start[2 * j], width);
        _Pragma("GCC unroll 4") for (; j + 1 < count; j += 2) {
            const uint64_t both = get_bits(word, start[2 * j], apart + width);
            row[j] = both >> apart, row[j + 1] = both & mask;
        }
    }
    _Pragma("GCC unroll 4") for (; j < count; j++) row[j] = get_bits(word, start[j * stride], width);
    if (v == 0) row[0] >>= ladder->trim;
}

/* Writes the word whose symbols are value[1], value[2] and so on. */
INLINE void write_symbols(const Ladder *ladder, const uint32_t *value, uint8_t *out) {
    const uint32_t symbols = ladder->symbols, *start = ladder->start;
    Writer writer = {out, 0, 0};
    for (size_t i = 1; i < symbols; i += 2)
        push_bits(&writer, (uint64_t)value[i] << (start[i + 2] - start[i + 1]) | value[i + 1], start[i + 2] - start[i]);
    if (symbols % 2) push_bits(&writer, value[symbols], width_of(ladder, symbols));
}

/* The k last symbols of a level, from the others. */
INLINE void parity_of(const Ladder *ladder, const Level *level, Row *parity, const uint32_t *row) {
    const uint32_t data = level->count - ladder->k;
    if (level->logs) {
        times_matrix(level->field, ladder->k, parity, row, data, level->parity_matrix);
        return;
    }
    Row sums;
    syndromes(level->field, ladder->blocks, &sums, row, data, level->checks);
    solve(level->field, ladder->k, ladder->blocks, parity, level->parity, &sums);
}

/* The k syndromes of a level's symbols. */
INLINE void syndromes_of(const Ladder *ladder, const Level *level, Row *sums, const uint32_t *row) {
    if (level->logs) times_matrix(level->field, ladder->k, sums, row, level->count, level->check_matrix);
    else syndromes(level->field, ladder->blocks, sums, row, level->count, level->checks);
}

/* Mends a level's symbols, of which only those at k different `gaps` may be wrong. */
INLINE void fill_erasures(const Ladder *ladder, const Level *level, uint32_t *row, const uint32_t *gaps) {
    const unsigned k = ladder->k;
    Row sums, errors;
    syndromes_of(ladder, level, &sums, row);
    if (level->logs) {
        errors_at(level->logs, k, &errors, gaps, &sums);
    } else {
        Row locators = {0};
        Weights weights;
        for (unsigned e = 0; e < k; e++) locators.at[e] = level->locators[gaps[e]];
        make_weights(level->field, k, ladder->blocks, &weights, &locators);
        solve(level->field, k, ladder->blocks, &errors, &weights, &sums);
    }
    for (unsigned e = 0; e < k; e++) row[gaps[e]] ^= errors.at[e];
}

/* scratch->in, a payload, becomes scratch->out, a word with its markers and parity. */
HOT int assemble(const Ladder *ladder, Scratch *scratch) {
    Writer writer = {scratch->out, 0, 0};
    uint32_t taken = 0;
    for (const Span *span = ladder->span; span < ladder->span + ladder->spans; span++) {
        push_span(&writer, scratch->in, taken, span->length);
        taken += span->length;
        int marked = level_of(span->symbol) >= ladder->coded;
        push_bits(&writer, marked ? ladder->marker[span->symbol >> ladder->coded] : 0, width_of(ladder, span->symbol));
    }
    const uint32_t *start = ladder->start;
    uint8_t *word = scratch->out;
    uint32_t *row = scratch->row;
    for (unsigned v = 0; v < ladder->coded; v++) {
        const Level *level = &ladder->level[v];
        const Field field = level->field;
        uint32_t data = level->count - ladder->k;
        Row parity;
        read_symbols(ladder, word, v, data, row);
        parity_of(ladder, level, &parity, row);
        for (unsigned e = 0; e < ladder->k; e++)
            put_bits(word, start[symbol_at(v, data + e)], field.width, parity.at[e]);
    }
    return 1;
}

/* scratch->in, a word, becomes scratch->out, its payload. */
HOT int extract(const Ladder *ladder, Scratch *scratch) {
    Writer writer = {scratch->out, 0, 0};
    for (const Span *span = ladder->span; span < ladder->span + ladder->spans; span++)
        push_span(&writer, scratch->in, span->start, span->length);
    return 1;
}
