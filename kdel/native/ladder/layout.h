/* The positions of a ladder codeword's symbols, the Reed-Solomon code of each level, and the conversion between a
 * payload and its codeword. The Python references are `Geometry` in kdel/codes/ladder/deletions.py, and `assemble` and
 * `extract` in kdel/codes/ladder/reference.py.
 *
 * Symbols are numbered from 1, and symbol i is on level v if i ends in exactly v zero bits. A level with more than k
 * symbols is coded: it is a Reed-Solomon codeword whose last k symbols are parity. The symbols of the higher levels are
 * fixed markers. All other bits are the payload. While a level is decoded, its own symbols are called gaps, and the
 * known symbols of higher levels, which alternate with them, are called probes. A unit is what the channel deletes or
 * inserts at a time: 1, 2 or 8 bits. The first `trim` bits of symbol 1 are zero, and are not sent. */
#pragma once

#include "../narrow.h"

#define MAX_LEVELS 20
#define MAX_MARKERS (2 * MAX_K + 1)

/* One level: its field, its number of symbols and, if it is coded, the tables of its Reed-Solomon code. */
typedef struct {
    Field field;
    uint32_t count;
    Lanes *checks; /* the parity-check matrix, for field.h */
    uint32_t *locators; /* locators[j] = a^j, where a is the field element x */
    Weights *parity; /* turns the syndromes of the data symbols into the parity symbols, for field.h */
    const Logs *logs; /* if not NULL, narrow.h is used, and the matrices below replace `checks` and `parity` */
    uint16_t *check_matrix, *parity_matrix;
} Level;

/* A stretch of `length` payload bits that begins at bit `start` of the codeword, and the number of the parity symbol or
 * marker that follows it. A codeword is a sequence of such segments. */
typedef struct {
    uint32_t start, length, symbol;
} Segment;

/* A layout with its precomputed tables. It is read-only once built, so threads can share it. Positions and lengths are
 * in bits. */
typedef struct {
    /* `blocks` is the number of vectors that hold k field elements, `coded` the number of coded levels, and
     * `widest_probe` the greatest width of a symbol above level 0. */
    unsigned k, unit, blocks, levels, coded, widest_probe;
    /* `length` is the length of a codeword and `room` that of its payload. `symbols` and `segments` are counts. */
    uint32_t symbols, trim, length, room, segments;
    uint32_t marker[MAX_MARKERS + 1]; /* marker[j] is the value of symbol j << coded, for j from 1 */
    Level level[MAX_LEVELS];
    uint32_t *start; /* symbol i occupies the bits from start[i] up to, but not including, start[i + 1] */
    Segment *segment;
    /* The symbol numbers of level 0's probes in order, then those of level 1's probes, and so on for each coded
     * level. */
    uint32_t chain_length, *chain;
} Ladder;

/* The working memory of one call. make_scratch allocates it. */
typedef struct {
    /* `value` holds the symbols of a codeword by number, and `row` the symbols of one level. The other arrays belong to
     * certificate.h, which also uses `value` and `row` for its own purposes. */
    uint32_t *value, *row, *starters, *stretch_at, *stretch_state, *stretch_bits, *stretch_inside;
    /* `in` and `out` are the input and output bit strings of an operation. `flag` and `reversed` belong to
     * certificate.h. */
    uint8_t *flag, *in, *out, *reversed;
} Scratch;

/* Returns the level of the symbol with the given number. */
INLINE unsigned level_of(uint32_t symbol) { return __builtin_ctz(symbol); }

/* Returns the number of the symbol that has the given index, counted from 0, within its level. */
INLINE uint32_t symbol_at(unsigned level, uint32_t index) { return (2 * index + 1) << level; }

/* Returns how many bits of symbol i are sent. For symbol 1, that excludes the trimmed bits. */
INLINE unsigned width_of(const Ladder *ladder, uint32_t i) { return ladder->start[i + 1] - ladder->start[i]; }

/* Builds the Reed-Solomon tables of a coded level whose `field` and `count` are set. Returns 0 if memory runs out. */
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

/* Computes the positions and tables of a ladder whose layout has been set by read_layout in ladder.c. Returns 0 if
 * memory runs out. Either way the caller must call free_ladder in the end. */
static int make_ladder(Ladder *ladder) {
    ladder->blocks = (ladder->k + LANES - 1) / LANES;
    ladder->start = calloc(ladder->symbols + 2, sizeof(uint32_t));
    ladder->segment = calloc(ladder->k * ladder->levels, sizeof(Segment));
    ladder->chain = calloc(ladder->symbols, sizeof(uint32_t));
    if (!ladder->start || !ladder->segment || !ladder->chain) return 0;
    for (unsigned v = 0; v < ladder->coded; v++)
        for (uint32_t probe = 2 << v; probe <= ladder->symbols; probe += 2 << v)
            ladder->chain[ladder->chain_length++] = probe;
    for (unsigned v = 1; v < ladder->levels; v++)
        if (ladder->level[v].field.width > ladder->widest_probe) ladder->widest_probe = ladder->level[v].field.width;
    uint32_t open = 0;
    for (uint32_t i = 1; i <= ladder->symbols; i++) {
        const Level *level = &ladder->level[level_of(i)];
        ladder->start[i + 1] = ladder->start[i] + level->field.width - (i == 1 ? ladder->trim : 0);
        if ((i >> (level_of(i) + 1)) + ladder->k >= level->count) {
            ladder->segment[ladder->segments++] = (Segment){open, ladder->start[i] - open, i};
            ladder->room += ladder->start[i] - open;
            open = ladder->start[i + 1];
        }
    }
    ladder->length = open; /* the last symbol is parity or a marker, so it has closed a segment */
    for (unsigned v = 0; v < ladder->coded; v++)
        if (!make_level(ladder, &ladder->level[v])) return 0;
    return 1;
}

/* Allocates all arrays of `scratch` as one zeroed block, which the caller frees with free(scratch->value). Returns 0 if
 * memory runs out. */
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
    free(ladder->segment);
    free(ladder->chain);
}

/* Reads the first `count` symbols of level v into `row`, from a word without insertions or deletions. */
INLINE void read_symbols(const Ladder *ladder, const uint8_t *word, unsigned v, uint32_t count,
                         uint32_t *restrict row) {
    const unsigned width = ladder->level[v].field.width;
    const uint32_t *start = ladder->start + (1 << v), mask = (1u << width) - 1;
    const size_t stride = 2 << v;
    /* Symbols 2j and 2j + 1 of a level are always the same distance apart. On level 0, one read often covers both. */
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

/* Writes to `out` the codeword whose symbols are value[1], value[2] and so on. */
INLINE void write_symbols(const Ladder *ladder, const uint32_t *value, uint8_t *out) {
    const uint32_t symbols = ladder->symbols, *start = ladder->start;
    Writer writer = {out, 0, 0};
    for (size_t i = 1; i < symbols; i += 2)
        push_bits(&writer, (uint64_t)value[i] << (start[i + 2] - start[i + 1]) | value[i + 1], start[i + 2] - start[i]);
    if (symbols % 2) push_bits(&writer, value[symbols], width_of(ladder, symbols));
}

/* Computes the k parity symbols of a coded level from its other symbols, which are in `row`. */
INLINE void parity_of(const Ladder *ladder, const Level *level, Row *parity, const uint32_t *row) {
    const uint32_t data = level->count - ladder->k;
    if (level->logs) {
        times_matrix(level->field, ladder->k, parity, row, data, level->parity_matrix);
        return;
    }
    Row syndromes;
    compute_syndromes(level->field, ladder->blocks, &syndromes, row, data, level->checks);
    solve(level->field, ladder->k, ladder->blocks, parity, level->parity, &syndromes);
}

/* Computes the k syndromes of a coded level from all its symbols, which are in `row`. */
INLINE void syndromes_of(const Ladder *ladder, const Level *level, Row *syndromes, const uint32_t *row) {
    if (level->logs) times_matrix(level->field, ladder->k, syndromes, row, level->count, level->check_matrix);
    else compute_syndromes(level->field, ladder->blocks, syndromes, row, level->count, level->checks);
}

/* Corrects the symbols of a coded level in `row`, in place. `gaps` has k distinct indices into `row`, and only the
 * symbols at those indices may be wrong. */
INLINE void fill_erasures(const Ladder *ladder, const Level *level, uint32_t *row, const uint32_t *gaps) {
    const unsigned k = ladder->k;
    Row syndromes, errors;
    syndromes_of(ladder, level, &syndromes, row);
    if (level->logs) {
        errors_at(level->logs, k, &errors, gaps, &syndromes);
    } else {
        Row locators = {0};
        Weights weights;
        for (unsigned e = 0; e < k; e++) locators.at[e] = level->locators[gaps[e]];
        make_weights(level->field, k, ladder->blocks, &weights, &locators);
        solve(level->field, k, ladder->blocks, &errors, &weights, &syndromes);
    }
    for (unsigned e = 0; e < k; e++) row[gaps[e]] ^= errors.at[e];
}

/* Encodes the payload in scratch->in: writes it to scratch->out with the markers and parity added. Always returns 1. */
HOT int assemble(const Ladder *ladder, Scratch *scratch) {
    Writer writer = {scratch->out, 0, 0};
    uint32_t taken = 0;
    for (const Segment *segment = ladder->segment; segment < ladder->segment + ladder->segments; segment++) {
        push_span(&writer, scratch->in, taken, segment->length);
        taken += segment->length;
        int marked = level_of(segment->symbol) >= ladder->coded;
        push_bits(&writer, marked ? ladder->marker[segment->symbol >> ladder->coded] : 0,
                  width_of(ladder, segment->symbol));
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

/* Copies the payload of the codeword in scratch->in to scratch->out, without checking anything. Always returns 1. */
HOT int extract(const Ladder *ladder, Scratch *scratch) {
    Writer writer = {scratch->out, 0, 0};
    for (const Segment *segment = ladder->segment; segment < ladder->segment + ladder->segments; segment++)
        push_span(&writer, scratch->in, segment->start, segment->length);
    return 1;
}
