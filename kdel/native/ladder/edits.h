/* The decoder for insertions and deletions together. codes/ladder/edits.py has the reference, and the four steps. */
#pragma once

#include "errors.h"
#include "walk.h"

#define MOST_CHOICES 16
#define QUICK_SETS 40
#define TEXT_ROOM (2 * MAX_K + SLACK) /* the zero bytes that a received word needs on each side */

/* Places count half units from the word's start: 2i is an insertion before unit i, and 2i + 1 its deletion. */
typedef struct {
    int32_t offset, edits, place[MAX_K];
} Alignment;

/* The first `edits` edits erase a symbol each: those whose bit is set in `turned` to the right, the others to the left. */
typedef struct {
    uint64_t turned;
    int32_t edits; /* -1 in a free entry of the table */
} Choice;

typedef struct {
    const Ladder *ladder;
    const Planes *planes;
    Course course;
    uint32_t lead, tail, *value, *row;
    Reach *walk;
    int is_thorough, failed;
    /* The rest is about the present level. */
    int level;
    Alignment alignment;
    Row sums;
    int32_t left[MAX_K], right[MAX_K];
    Choice *seen; /* a hash table of the choices so far, by the sets that they give */
    size_t seen_size;
} Aligner;

/* Step 1, for the probes of the course. 0 if it takes more than k edits. */
INLINE int align(Aligner *aligner, Alignment *alignment) {
    const Course *course = &aligner->course;
    const int32_t lead = aligner->lead >> course->shift, slack = course->text_size - course->size;
    walk_forward(course, aligner->walk);
    for (int32_t edits = 0; edits <= course->budget; edits++)
        for (int32_t d = slack; d > slack - course->starts; d--) {
            if (reached(course, aligner->walk, edits, d) != course->size) continue;
            for (alignment->edits = edits; edits--;) {
                const int32_t inserted = reached(course, aligner->walk, edits, d - 1);
                const int32_t deleted = reached(course, aligner->walk, edits, d + 1);
                alignment->place[edits] = (deleted >= inserted ? 2 * deleted + 1 : 2 * inserted) - 2 * lead;
                d += deleted >= inserted ? 1 : -1;
            }
            alignment->offset = d + lead;
            return 1;
        }
    return 0;
}

/* Step 2. */
INLINE void read_level(Aligner *aligner) {
    const Ladder *ladder = aligner->ladder;
    const Alignment *alignment = &aligner->alignment;
    const uint32_t v = aligner->level, count = ladder->level[v].count, width = ladder->level[v].field.width;
    const uint32_t *start = ladder->start + (1 << v), shift = aligner->course.shift;
    const uint8_t *text = aligner->course.text - TEXT_ROOM;
    size_t j = 0;
    for (int32_t edit = 0, offset = alignment->offset; j < count; offset += alignment->place[edit++] & 1 ? -1 : 1) {
        const int64_t stop = edit < alignment->edits ? (int64_t)alignment->place[edit] * (1 << shift) : INT64_MAX;
        const size_t base = 8 * TEXT_ROOM + (ptrdiff_t)offset * (1 << shift);
        for (; j < count && 2 * (int64_t)start[j << (v + 1)] < stop; j++)
            aligner->row[j] = get_bits(text, base + start[j << (v + 1)], width);
        if (edit == alignment->edits) break;
    }
    if (v == 0) aligner->row[0] >>= ladder->trim;
}

/* How many of the level's probes begin (`side` 0) or end (`side` 1) before this place. */
INLINE int32_t probes_before(const Aligner *aligner, int side, int32_t place) {
    const uint32_t step = 2 << aligner->level;
    int32_t low = 0, high = aligner->ladder->symbols / step;
    while (low < high) {
        const int32_t middle = (low + high) / 2;
        if (2 * (int32_t)(aligner->ladder->start[(middle + 1) * step + side] >> aligner->course.shift) < place)
            low = middle + 1;
        else high = middle;
    }
    return low;
}

INLINE int is_erased(const Repair *repair, uint32_t symbol) {
    int found = 0;
    for (unsigned e = 0; e < repair->count; e++) found |= repair->place[e] == symbol;
    return found;
}

/* Step 3, for one choice. Returns a hash of the set. */
INLINE uint64_t erase_by(const Aligner *aligner, Choice choice, Repair *repair) {
    const int32_t count = aligner->ladder->level[aligner->level].count;
    uint64_t hash = 0;
    repair->count = 0;
    for (int32_t edit = 0; edit < choice.edits; edit++) {
        const int32_t step = choice.turned >> edit & 1 ? 1 : -1;
        int32_t symbol = step > 0 ? aligner->right[edit] : aligner->left[edit];
        while (symbol >= 0 && symbol < count && is_erased(repair, symbol)) symbol += step;
        if (symbol < 0 || symbol >= count) continue;
        repair->place[repair->count++] = symbol;
        const uint64_t mixed = (uint64_t)(symbol + 1) * 0x9E3779B97F4A7C15ull;
        hash += (mixed ^ mixed >> 32) * 0xD6E8FEB86659FD93ull;
    }
    return hash >> 32;
}

/* Enters a choice into the table, unless an earlier one gave the very same set. */
INLINE int is_new_set(Aligner *aligner, Choice choice, uint64_t hash, const Repair *set) {
    for (size_t at = hash % aligner->seen_size;; at = (at + 1) % aligner->seen_size) {
        if (aligner->seen[at].edits < 0) return aligner->seen[at] = choice, 1;
        Repair other;
        int is_same = erase_by(aligner, aligner->seen[at], &other) == hash && other.count == set->count;
        for (unsigned e = 0; is_same && e < set->count; e++) is_same = is_erased(&other, set->place[e]);
        if (is_same) return 0;
    }
}

INLINE int clear_table(Aligner *aligner, size_t choices) {
    free(aligner->seen);
    if (!(aligner->seen = malloc(sizeof(Choice) * (aligner->seen_size = 2 * choices)))) return aligner->failed = 1, 0;
    memset(aligner->seen, 0xFF, sizeof(Choice) * aligner->seen_size);
    return 1;
}

/* Applies a repair to the level's symbols and to their probes in the course, or takes it back. */
INLINE void apply_repair(Aligner *aligner, const Repair *repair) {
    Probe *probe = aligner->course.probe + (aligner->lead + FENCE_PROBE - 1) / FENCE_PROBE;
    for (unsigned e = 0; e < repair->count; e++) {
        aligner->value[symbol_at(aligner->level, repair->place[e])] ^= repair->change.at[e];
        if (aligner->level || aligner->is_thorough) probe[2 * repair->place[e]].value ^= repair->change.at[e];
    }
}

/* Step 4, for one choice. If it returns 1, the level is filled in, and the alignment is that for the next level. */
HOT int try_choice(Aligner *aligner, Choice choice) {
    Repair repair;
    const uint64_t hash = erase_by(aligner, choice, &repair);
    if (!is_new_set(aligner, choice, hash, &repair) ||
        !find_repair(aligner->ladder, aligner->planes, aligner->level, &aligner->sums, &repair))
        return 0;
    for (unsigned e = 0; e < repair.count; e++)
        if (repair.change.at[e] >> width_of(aligner->ladder, symbol_at(aligner->level, repair.place[e]))) return 0;
    apply_repair(aligner, &repair);
    if ((!aligner->level && !aligner->is_thorough) || align(aligner, &aligner->alignment)) return 1;
    apply_repair(aligner, &repair);
    return 0;
}

/* Tries up to `most` choices for the first `edits` edits, in the order of itertools.combinations for rising sizes. */
static int try_choices(Aligner *aligner, int32_t edits, size_t most) {
    if (!clear_table(aligner, most)) return 0;
    for (int32_t size = 0, member[MAX_K]; size <= edits; size++) {
        for (int32_t i = 0; i < size; i++) member[i] = i;
        for (int32_t moved = 0; moved >= 0;) {
            Choice choice = {0, edits};
            for (int32_t i = 0; i < size; i++) choice.turned |= 1ull << member[i];
            if (!most--) return 0;
            if (try_choice(aligner, choice)) return 1;
            for (moved = size - 1; moved >= 0 && member[moved] == edits - size + moved;) moved--;
            for (int32_t i = moved; i >= 0 && i < size; i++) member[i] = i == moved ? member[i] + 1 : member[i - 1] + 1;
        }
    }
    return 0;
}

HOT int decode_level(Aligner *aligner) {
    const Ladder *ladder = aligner->ladder;
    const int32_t v = aligner->level, count = ladder->level[v].count, edits = aligner->alignment.edits;
    read_level(aligner);
    syndromes_of(ladder, &ladder->level[v], &aligner->sums, aligner->row);
    for (int32_t j = 0; j < count; j++) aligner->value[symbol_at(v, j)] = aligner->row[j];
    if (v || aligner->is_thorough) set_probes(&aligner->course, ladder, aligner->value, v - 1, aligner->lead, aligner->tail);
    for (int32_t edit = 0; edit < edits; edit++) {
        const int32_t ended = probes_before(aligner, 1, aligner->alignment.place[edit]);
        aligner->left[edit] = ended < count ? ended : count - 1;
        aligner->right[edit] = probes_before(aligner, 0, aligner->alignment.place[edit] + 1);
    }
    if (try_choices(aligner, edits, QUICK_SETS)) return 1;
    const int32_t choosing = edits < MOST_CHOICES ? edits : MOST_CHOICES;
    return aligner->is_thorough && 2 * edits - MOST_CHOICES <= (int32_t)ladder->k && !aligner->failed &&
           try_choices(aligner, choosing, (size_t)1 << choosing);
}

/* Writes the word behind the `bits` bits of `text` to `out`, and returns 1. 0 if there is none, -1 without memory. */
HOT int realign(const Ladder *ladder, const Planes *planes, const uint8_t *text, uint32_t bits, uint32_t lead,
                uint32_t tail, int is_thorough, uint8_t *out) {
    const int32_t shift = __builtin_ctz(ladder->unit), size = (lead + ladder->length + tail) >> shift, k = ladder->k;
    const int32_t text_size = bits >> shift, starts = lead + tail && text_size > size ? text_size - size + 1 : 1;
    if (text_size + k < size) return 0;
    Aligner aligner = {ladder, planes, {text, NULL, 0, size, text_size, shift, starts, k, starts + 2 * k + 2}, lead, tail};
    aligner.is_thorough = is_thorough;
    aligner.course.probe = malloc(sizeof(Probe) * (ladder->symbols + (lead + tail) / FENCE_PROBE + 2));
    aligner.value = malloc(sizeof(uint32_t) * (2 * ladder->symbols + 1));
    aligner.walk = malloc(sizeof(Reach) * aligner.course.width * (k + 1));
    int is_found = !(aligner.failed = !aligner.course.probe || !aligner.value || !aligner.walk);
    if (is_found) {
        aligner.row = aligner.value + ladder->symbols + 1;
        for (uint32_t j = 1; j <= ladder->symbols >> ladder->coded; j++)
            aligner.value[j << ladder->coded] = ladder->marker[j];
        set_probes(&aligner.course, ladder, aligner.value, ladder->coded - 1, lead, tail);
        is_found = align(&aligner, &aligner.alignment);
    }
    for (aligner.level = ladder->coded - 1; is_found && aligner.level >= 0; aligner.level--)
        is_found = decode_level(&aligner);
    if (is_found) write_symbols(ladder, aligner.value, out);
    free(aligner.course.probe), free(aligner.value), free(aligner.walk), free(aligner.seen);
    return aligner.failed ? -1 : is_found;
}
