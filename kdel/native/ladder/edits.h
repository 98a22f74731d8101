/* The ladder's proved decoder for insertions and deletions together. The Python reference is `realign` in
 * kdel/codes/ladder/edits.py, and docs/reference/ladder.md has the proof. The best-effort search is a separate decoder,
 * in mixed.h. layout.h defines levels, probes and units, and an edit is the insertion or deletion of one unit.
 *
 * On each coded level, from the top down: (1) align the known probes with the received word in the fewest edits; (2)
 * read the level's symbols where that alignment puts them; (3) let each edit erase the nearest symbol to its left or to
 * its right; (4) for each such choice of directions, decode errors and erasures, and accept the first result that can
 * be aligned within k edits.
 *
 * A thorough run tries all the choices that the proof needs. Any other run tries QUICK_SETS choices per level, and does
 * not align its final result, which the caller must then verify with a checksum. */
#pragma once

#include "errors.h"
#include "walk.h"

#define MAX_CHOICES 16 /* the most edits for which a thorough run tries both directions */
#define QUICK_SETS 40 /* the number of choices that every run tries first on each level */
#define TEXT_PADDING (2 * MAX_K + SLACK) /* the zero bytes that a received word needs on each side */

/* An alignment of the codeword with the received word. Without edits, unit 0 of the codeword would be at unit `offset`
 * of the received word. `position` lists the `edits` edits from left to right: 2i stands for an insertion before unit
 * i, and 2i + 1 for the deletion of unit i. */
typedef struct {
    int32_t offset, edits, position[MAX_K];
} Alignment;

/* A choice of directions. Each of the first `edits` edits erases one symbol: to its right if its bit in `rightward` is
 * set, and otherwise to its left. */
typedef struct {
    uint64_t rightward;
    int32_t edits; /* -1 marks a free entry of the hash table */
} Choice;

/* The state of the decoder for one received word. */
typedef struct {
    const Ladder *ladder;
    const Planes *planes;
    Task task;
    /* `lead` and `tail` are the numbers of guard bits before and after the codeword. `value` holds the symbols decoded
     * so far, by number, and `row` the symbols of the current level as they were read. */
    uint32_t lead, tail, *value, *row;
    Reach *walk;
    int is_thorough, failed; /* `failed` is set if memory ran out */
    /* The remaining fields describe the level that is being decoded. */
    int level;
    Alignment alignment;
    Row syndromes;
    int32_t left[MAX_K], right[MAX_K]; /* for each edit, the index of the nearest symbol on either side */
    Choice *seen; /* a hash table of the choices tried so far, keyed by the set of symbols that each erases */
    size_t seen_size;
} Aligner;

/* Step 1: finds an alignment of the probes in aligner->task with the received word that has the fewest edits, and
 * writes it to `alignment`. Returns 1, or 0 if more than k edits are needed, which leaves `alignment` unchanged. */
INLINE int align(Aligner *aligner, Alignment *alignment) {
    const Task *task = &aligner->task;
    const int32_t lead = aligner->lead >> task->shift, slack = task->text_size - task->size;
    walk_forward(task, aligner->walk);
    for (int32_t edits = 0; edits <= task->budget; edits++)
        for (int32_t d = slack; d > slack - task->starts; d--) {
            if (reached(task, aligner->walk, edits, d) != task->size) continue;
            for (alignment->edits = edits; edits--;) {
                const int32_t inserted = reached(task, aligner->walk, edits, d - 1);
                const int32_t deleted = reached(task, aligner->walk, edits, d + 1);
                alignment->position[edits] = (deleted >= inserted ? 2 * deleted + 1 : 2 * inserted) - 2 * lead;
                d += deleted >= inserted ? 1 : -1;
            }
            alignment->offset = d + lead;
            return 1;
        }
    return 0;
}

/* Step 2: reads the current level's symbols into aligner->row, from the positions that aligner->alignment gives
 * them. */
INLINE void read_level(Aligner *aligner) {
    const Ladder *ladder = aligner->ladder;
    const Alignment *alignment = &aligner->alignment;
    const uint32_t v = aligner->level, count = ladder->level[v].count, width = ladder->level[v].field.width;
    const uint32_t *start = ladder->start + (1 << v), shift = aligner->task.shift;
    const uint8_t *text = aligner->task.text - TEXT_PADDING;
    size_t j = 0;
    for (int32_t edit = 0, offset = alignment->offset; j < count; offset += alignment->position[edit++] & 1 ? -1 : 1) {
        const int64_t stop = edit < alignment->edits ? (int64_t)alignment->position[edit] * (1 << shift) : INT64_MAX;
        const size_t base = 8 * TEXT_PADDING + (ptrdiff_t)offset * (1 << shift);
        for (; j < count && 2 * (int64_t)start[j << (v + 1)] < stop; j++)
            aligner->row[j] = get_bits(text, base + start[j << (v + 1)], width);
        if (edit == alignment->edits) break;
    }
    if (v == 0) aligner->row[0] >>= ladder->trim;
}

/* Returns how many of the current level's probes begin (`side` 0) or end (`side` 1) before `position`, which counts
 * half units as in Alignment. */
INLINE int32_t probes_before(const Aligner *aligner, int side, int32_t position) {
    const uint32_t step = 2 << aligner->level;
    int32_t low = 0, high = aligner->ladder->symbols / step;
    while (low < high) {
        const int32_t middle = (low + high) / 2;
        if (2 * (int32_t)(aligner->ladder->start[(middle + 1) * step + side] >> aligner->task.shift) < position)
            low = middle + 1;
        else high = middle;
    }
    return low;
}

/* Returns whether the symbol with this index in its level is among the positions of `repair`. */
INLINE int is_erased(const Repair *repair, uint32_t symbol) {
    int found = 0;
    for (unsigned e = 0; e < repair->count; e++) found |= repair->position[e] == symbol;
    return found;
}

/* Step 3: sets the positions of `repair` to the symbols that `choice` erases. Returns a hash of that set, which does
 * not depend on its order. */
INLINE uint64_t erase_by(const Aligner *aligner, Choice choice, Repair *repair) {
    const int32_t count = aligner->ladder->level[aligner->level].count;
    uint64_t hash = 0;
    repair->count = 0;
    for (int32_t edit = 0; edit < choice.edits; edit++) {
        const int32_t step = choice.rightward >> edit & 1 ? 1 : -1;
        int32_t symbol = step > 0 ? aligner->right[edit] : aligner->left[edit];
        while (symbol >= 0 && symbol < count && is_erased(repair, symbol)) symbol += step;
        if (symbol < 0 || symbol >= count) continue;
        repair->position[repair->count++] = symbol;
        const uint64_t mixed = (uint64_t)(symbol + 1) * 0x9E3779B97F4A7C15ull;
        hash += (mixed ^ mixed >> 32) * 0xD6E8FEB86659FD93ull;
    }
    return hash >> 32;
}

/* Returns 0 if an earlier choice erased the same `set` of symbols. Otherwise adds `choice` to the hash table and
 * returns 1. `set` and `hash` are what erase_by gave for this choice. */
INLINE int is_new_set(Aligner *aligner, Choice choice, uint64_t hash, const Repair *set) {
    for (size_t at = hash % aligner->seen_size;; at = (at + 1) % aligner->seen_size) {
        if (aligner->seen[at].edits < 0) return aligner->seen[at] = choice, 1;
        Repair other;
        int is_same = erase_by(aligner, aligner->seen[at], &other) == hash && other.count == set->count;
        for (unsigned e = 0; is_same && e < set->count; e++) is_same = is_erased(&other, set->position[e]);
        if (is_same) return 0;
    }
}

/* Replaces the hash table by an empty one for up to `choices` choices. Returns 0 if memory runs out. */
INLINE int clear_table(Aligner *aligner, size_t choices) {
    free(aligner->seen);
    if (!(aligner->seen = malloc(sizeof(Choice) * (aligner->seen_size = 2 * choices)))) return aligner->failed = 1, 0;
    memset(aligner->seen, 0xFF, sizeof(Choice) * aligner->seen_size);
    return 1;
}

/* XORs the corrections of `repair` onto the current level's symbols, and onto their copies among the task's probes. A
 * second call undoes the first. */
INLINE void apply_repair(Aligner *aligner, const Repair *repair) {
    Probe *probe = aligner->task.probe + (aligner->lead + GUARD_PROBE_BITS - 1) / GUARD_PROBE_BITS;
    for (unsigned e = 0; e < repair->count; e++) {
        aligner->value[symbol_at(aligner->level, repair->position[e])] ^= repair->change.at[e];
        if (aligner->level || aligner->is_thorough) probe[2 * repair->position[e]].value ^= repair->change.at[e];
    }
}

/* Steps 3 and 4 for one choice. Returns 1 if the result is accepted: the level is then corrected in aligner->value, and
 * aligner->alignment is ready for the next level. Otherwise returns 0 and leaves both unchanged. */
HOT int try_choice(Aligner *aligner, Choice choice) {
    Repair repair;
    const uint64_t hash = erase_by(aligner, choice, &repair);
    if (!is_new_set(aligner, choice, hash, &repair) ||
        !find_repair(aligner->ladder, aligner->planes, aligner->level, &aligner->syndromes, &repair))
        return 0;
    for (unsigned e = 0; e < repair.count; e++)
        if (repair.change.at[e] >> width_of(aligner->ladder, symbol_at(aligner->level, repair.position[e]))) return 0;
    apply_repair(aligner, &repair);
    if ((!aligner->level && !aligner->is_thorough) || align(aligner, &aligner->alignment)) return 1;
    apply_repair(aligner, &repair);
    return 0;
}

/* Tries up to `most` choices for the first `edits` edits, and returns whether one was accepted. Choices with fewer
 * rightward edits come first, in the order of Python's itertools.combinations. */
static int try_choices(Aligner *aligner, int32_t edits, size_t most) {
    if (!clear_table(aligner, most)) return 0;
    for (int32_t size = 0, member[MAX_K]; size <= edits; size++) {
        for (int32_t i = 0; i < size; i++) member[i] = i;
        for (int32_t moved = 0; moved >= 0;) {
            Choice choice = {0, edits};
            for (int32_t i = 0; i < size; i++) choice.rightward |= 1ull << member[i];
            if (!most--) return 0;
            if (try_choice(aligner, choice)) return 1;
            for (moved = size - 1; moved >= 0 && member[moved] == edits - size + moved;) moved--;
            for (int32_t i = moved; i >= 0 && i < size; i++) member[i] = i == moved ? member[i] + 1 : member[i - 1] + 1;
        }
    }
    return 0;
}

/* Runs steps 2 to 4 on aligner->level, for which aligner->alignment must be set. Returns whether it was decoded. */
HOT int decode_level(Aligner *aligner) {
    const Ladder *ladder = aligner->ladder;
    const int32_t v = aligner->level, count = ladder->level[v].count, edits = aligner->alignment.edits;
    read_level(aligner);
    syndromes_of(ladder, &ladder->level[v], &aligner->syndromes, aligner->row);
    for (int32_t j = 0; j < count; j++) aligner->value[symbol_at(v, j)] = aligner->row[j];
    if (v || aligner->is_thorough)
        set_probes(&aligner->task, ladder, aligner->value, v - 1, aligner->lead, aligner->tail);
    for (int32_t edit = 0; edit < edits; edit++) {
        const int32_t ended = probes_before(aligner, 1, aligner->alignment.position[edit]);
        aligner->left[edit] = ended < count ? ended : count - 1;
        aligner->right[edit] = probes_before(aligner, 0, aligner->alignment.position[edit] + 1);
    }
    if (try_choices(aligner, edits, QUICK_SETS)) return 1;
    const int32_t choosing = edits < MAX_CHOICES ? edits : MAX_CHOICES;
    return aligner->is_thorough && 2 * edits - MAX_CHOICES <= (int32_t)ladder->k && !aligner->failed &&
           try_choices(aligner, choosing, (size_t)1 << choosing);
}

/* Decodes the `bits` received bits of `text`, and writes the codeword to `out`. Returns 1 on success, 0 if no codeword
 * is found, and -1 if memory runs out.
 *
 * The codeword was sent after `lead` ones and before `tail` zeros; if there are any such guard bits, it may lie
 * anywhere inside the text. `text` needs TEXT_PADDING zero bytes on each side, and `planes` must have been built. */
HOT int realign(const Ladder *ladder, const Planes *planes, const uint8_t *text, uint32_t bits, uint32_t lead,
                uint32_t tail, int is_thorough, uint8_t *out) {
    const int32_t shift = __builtin_ctz(ladder->unit), size = (lead + ladder->length + tail) >> shift, k = ladder->k;
    const int32_t text_size = bits >> shift, starts = lead + tail && text_size > size ? text_size - size + 1 : 1;
    if (text_size + k < size) return 0;
    Aligner aligner = {
        ladder, planes, {text, NULL, 0, size, text_size, shift, starts, k, starts + 2 * k + 2}, lead, tail};
    aligner.is_thorough = is_thorough;
    aligner.task.probe = malloc(sizeof(Probe) * (ladder->symbols + (lead + tail) / GUARD_PROBE_BITS + 2));
    aligner.value = malloc(sizeof(uint32_t) * (2 * ladder->symbols + 1));
    aligner.walk = malloc(sizeof(Reach) * aligner.task.width * (k + 1));
    int is_found = !(aligner.failed = !aligner.task.probe || !aligner.value || !aligner.walk);
    if (is_found) {
        aligner.row = aligner.value + ladder->symbols + 1;
        for (uint32_t j = 1; j <= ladder->symbols >> ladder->coded; j++)
            aligner.value[j << ladder->coded] = ladder->marker[j];
        set_probes(&aligner.task, ladder, aligner.value, ladder->coded - 1, lead, tail);
        is_found = align(&aligner, &aligner.alignment);
    }
    for (aligner.level = ladder->coded - 1; is_found && aligner.level >= 0; aligner.level--)
        is_found = decode_level(&aligner);
    if (is_found) write_symbols(ladder, aligner.value, out);
    free(aligner.task.probe), free(aligner.value), free(aligner.walk), free(aligner.seen);
    return aligner.failed ? -1 : is_found;
}
