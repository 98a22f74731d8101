/* Whole runs of format 1's records, far from a file's end. stream/format1/batch.py has the reference, and the terms. */
#pragma once

#include "../hashes.h"
#include "certificate.h"
#include "edits.h"
#include "flips.h"
#include "matcher.h"

#define SETTINGS_SIZE 6
#define LINK_SIZE 8
#define FIELDS_SIZE 16 /* the place and the link */
#define TRAILER_SIZE 24
#define BEACON_SIZE 26
#define TAGGED_SIZE (4 + SETTINGS_SIZE + FIELDS_SIZE + DIGEST_SIZE)
#define HASHES_SIZE (LINK_SIZE + DIGEST_SIZE) /* the link before a frame, and the digest of its data */

enum { BEACON_ROW, DATA_ROW };

/* Beacons or frames. Lengths are in bits and sizes in bytes. */
typedef struct {
    const Ladder *ladder;
    const Planes *planes;
    uint32_t lead, length, data_size, fields_at, tag_size, body_size, head_size;
    Scratch scratch;
    uint8_t *payloads; /* SHA_WAYS + 1 of them, each of `stride` bytes: a salt, a body and slack */
    size_t stride;
    uint8_t *text; /* for realign */
} Kind;

typedef struct {
    Kind kind[2]; /* a beacon, and a frame */
    const uint8_t *settings, *rows;
    size_t count;
    uint64_t frame; /* of the record that comes next */
} Run;

/* One record, while its group is worked on. */
typedef struct {
    size_t index;
    uint8_t row, is_good, *payload, place[8], digest[DIGEST_SIZE];
} Member;

/* Up to SHA_WAYS frames, whose hashes are computed side by side, and the beacons among them. */
typedef struct {
    Member member[2 * SHA_WAYS], *of_kind[2][SHA_WAYS];
    size_t count, kind_count[2];
} Group;

INLINE uint8_t *body_of(const Member *member) { return member->payload + 1; }

static int make_kind(Kind *kind) {
    const uint32_t body_bits = kind->ladder->room - 8;
    kind->body_size = bytes_for(body_bits), kind->head_size = body_bits / 16 < 16 ? body_bits / 16 : 16;
    kind->stride = (bytes_for(kind->length) + 2 * SLACK) / 64 * 64;
    kind->payloads = calloc(SHA_WAYS + 1, kind->stride);
    kind->text = calloc(bytes_for(kind->length) + 2 * MAX_K + 2 * TEXT_ROOM, 1);
    return kind->payloads && kind->text && make_scratch(kind->ladder, &kind->scratch);
}

static void free_run(Run *run) {
    for (int i = 0; i < 2; i++) free(run->kind[i].payloads), free(run->kind[i].text), free(run->kind[i].scratch.value);
}

/* Takes the records from `first` on into a group, and works out the place that each must have. */
static void next_group(Run *run, size_t first, Group *group) {
    group->count = group->kind_count[0] = group->kind_count[1] = 0;
    for (size_t i = first; i < run->count; i++) {
        const int row = run->rows[i], is_frame = row != BEACON_ROW;
        if (group->kind_count[is_frame] == SHA_WAYS) break;
        run->frame += i && row <= DATA_ROW && run->rows[i - 1] != BEACON_ROW;
        const Kind *kind = &run->kind[is_frame];
        Member *member = group->of_kind[is_frame][group->kind_count[is_frame]] = &group->member[group->count++];
        *member = (Member){i, row, 0, kind->payloads + kind->stride * group->kind_count[is_frame]++};
        store64(member->place, BIG_END(run->frame << 32 | (uint64_t)row << 24 | 2 * run->kind[1].data_size));
    }
}

/* The digests of the same part of each member's body. */
static void digest_bodies(uint8_t (*digests)[DIGEST_SIZE], Member *const *members, size_t count, size_t start,
                          size_t stop) {
    const uint8_t *inputs[SHA_WAYS];
    for (size_t i = 0; i < count; i++) inputs[i] = body_of(members[i]) + start;
    if (count) digest_many(digests, inputs, count, stop - start);
}

/* The tag of each member, from its fields and the digest of its data. */
static void make_tags(const Run *run, const Kind *kind, Member *const *members, size_t count,
                      uint8_t (*tags)[DIGEST_SIZE]) {
    uint8_t tagged[SHA_WAYS][TAGGED_SIZE];
    const uint8_t *inputs[SHA_WAYS];
    for (size_t i = 0; i < count; i++) {
        memcpy(tagged[i], "kdel", 4), memcpy(tagged[i] + 4, run->settings, SETTINGS_SIZE);
        memcpy(tagged[i] + 4 + SETTINGS_SIZE, body_of(members[i]) + kind->fields_at, FIELDS_SIZE);
        memcpy(tagged[i] + TAGGED_SIZE - DIGEST_SIZE, members[i]->digest, DIGEST_SIZE);
        inputs[i] = tagged[i];
    }
    if (count) digest_many(tags, inputs, count, TAGGED_SIZE);
}

/* `hashes` is a link and a digest, and `link` becomes the link after them. */
static void next_link(uint8_t *link, const uint8_t *hashes) {
    uint8_t digest[1][DIGEST_SIZE];
    digest_many(digest, &hashes, 1, HASHES_SIZE);
    memcpy(link, digest, LINK_SIZE);
}

/* For each frame of the data, its link and its digest, and then the link after the last. The first link is given. */
static void chain_frames(uint8_t *hashes, const uint8_t *data, size_t frames, size_t size) {
    for (size_t first = 0; first < frames; first += SHA_WAYS) {
        const size_t count = frames - first < SHA_WAYS ? frames - first : SHA_WAYS;
        const uint8_t *inputs[SHA_WAYS];
        uint8_t digests[SHA_WAYS][DIGEST_SIZE];
        for (size_t i = 0; i < count; i++) inputs[i] = data + (first + i) * size;
        digest_many(digests, inputs, count, size);
        for (size_t i = 0; i < count; i++, hashes += HASHES_SIZE) {
            memcpy(hashes + LINK_SIZE, digests[i], DIGEST_SIZE);
            next_link(hashes + HASHES_SIZE, hashes);
        }
    }
}

/* Writes the record whose content is in the member's body, under the least salt that is certified. 0 if none is. */
HOT int seal_member(Kind *kind, const Member *member, const uint8_t *digest_of_tail, uint8_t *out) {
    const Ladder *ladder = kind->ladder;
    Scratch assembling = kind->scratch, certifying = kind->scratch;
    uint8_t *spare = kind->payloads + SHA_WAYS * kind->stride;
    assembling.in = spare, certifying.in = assembling.out;
    for (unsigned salt = 0; salt < 256; salt++) {
        memcpy(spare + 1, body_of(member), kind->body_size);
        turn_head(spare + 1, kind->head_size, spare[0] = salt, digest_of_tail);
        mask_payload(spare, 1 + kind->body_size, 1 + kind->head_size);
        assemble(ladder, &assembling);
        if (!certified(ladder, &certifying)) continue;
        Writer writer = {spare, 0, 0};
        for (uint32_t ones = kind->lead; ones; ones--) push_bits(&writer, 1, 1);
        push_span(&writer, assembling.out, 0, ladder->length);
        const size_t used = bytes_for(kind->lead + ladder->length);
        memcpy(out, spare, used), memset(out + used, 0, kind->length / 8 - used);
        return 1;
    }
    return 0;
}

/* `data` and `parity` hold the frames of the two sorts, and `hashes` is what chain_frames gave for the data. */
static int seal_run(Run *run, const uint8_t *data, const uint8_t *parity, const uint8_t *hashes, uint8_t *out) {
    Group group;
    for (size_t first = 0; first < run->count; first += group.count) {
        uint8_t *outs[2 * SHA_WAYS], digests[SHA_WAYS][DIGEST_SIZE];
        next_group(run, first, &group);
        for (Member *member = group.member; member < group.member + group.count; member++) {
            const Kind *kind = &run->kind[member->row != BEACON_ROW];
            uint8_t *body = body_of(member), *fields = body + kind->fields_at;
            memset(fields, 0, kind->body_size - kind->fields_at);
            memcpy(body, member->row == BEACON_ROW ? run->settings : member->row == DATA_ROW ? data : parity,
                   kind->fields_at);
            memcpy(fields, member->place, 8), memcpy(fields + 8, hashes, LINK_SIZE);
            if (member->row == DATA_ROW) {
                memcpy(member->digest, hashes + LINK_SIZE, DIGEST_SIZE);
                data += kind->data_size, hashes += HASHES_SIZE;
            } else {
                digest_bodies(&member->digest, &member, 1, 0, kind->data_size);
                parity += kind->data_size;
            }
            outs[member - group.member] = out, out += kind->length / 8;
        }
        for (int is_frame = 0; is_frame < 2; is_frame++) {
            Kind *kind = &run->kind[is_frame];
            Member *const *members = group.of_kind[is_frame];
            const size_t count = group.kind_count[is_frame];
            make_tags(run, kind, members, count, digests);
            for (size_t i = 0; i < count; i++)
                memcpy(body_of(members[i]) + kind->fields_at + FIELDS_SIZE, digests[i], kind->tag_size);
            digest_bodies(digests, members, count, kind->head_size, kind->body_size);
            for (size_t i = 0; i < count; i++)
                if (!seal_member(kind, members[i], digests[i], outs[members[i] - group.member])) return 0;
        }
    }
    return 1;
}

/* The ways to decode a record, the cheapest first. */
enum { PEEK, UNFLIP, RECOVER, REALIGN, METHODS };

INLINE void copy_window(uint8_t *out, const uint8_t *bits, size_t start, size_t length, size_t room) {
    Writer writer = {out, 0, 0};
    push_span(&writer, bits, start, length);
    memset(out + bytes_for(length), 0, room - bytes_for(length));
}

INLINE int are_all(const uint8_t *bits, size_t start, size_t length, int value) {
    for (size_t at = start; at < start + length; at++)
        if (get_bits(bits, at, 1) != (uint64_t)value) return 0;
    return 1;
}

/* Whether the record at `start` is exactly what its payload encodes to, with whole guard bits. */
INLINE int is_intact(Kind *kind, uint8_t *payload, const uint8_t *bits, size_t start) {
    const size_t length = kind->ladder->length, body = kind->lead + length;
    Scratch assembling = kind->scratch;
    assembling.in = payload;
    assemble(kind->ladder, &assembling);
    copy_window(kind->scratch.in, bits, start + kind->lead, length, bytes_for(length));
    return !memcmp(kind->scratch.in, assembling.out, bytes_for(length)) && are_all(bits, start, kind->lead, 1) &&
           are_all(bits, start + body, kind->length - body, 0);
}

/* Puts the payload that one method finds into the member. 0 if it finds none. */
HOT int find_payload(Kind *kind, int method, Member *member, const uint8_t *bits, size_t start, int only_intact) {
    const Ladder *ladder = kind->ladder;
    size_t at = start + kind->lead;
    const uint8_t *word = bits;
    if (method == REALIGN) {
        const uint32_t missing = ladder->k * ladder->unit, length = kind->length + 2 * missing;
        const uint32_t tail = kind->length - kind->lead - ladder->length;
        copy_window(kind->text + TEXT_ROOM, bits, start - missing, length, bytes_for(length));
        if (realign(ladder, kind->planes, kind->text + TEXT_ROOM, length, kind->lead, tail, 0, kind->scratch.out) < 1)
            return 0;
        word = kind->scratch.out, at = 0;
    } else if (method != PEEK) {
        const size_t length = ladder->length - (method == RECOVER) * ladder->k * ladder->unit;
        copy_window(kind->scratch.in, bits, at, length, bytes_for(ladder->length));
        if (!(method == UNFLIP ? unflip(ladder, kind->planes, &kind->scratch) : recover(ladder, &kind->scratch)))
            return 0;
        word = kind->scratch.out, at = 0;
    }
    Writer writer = {member->payload, 0, 0};
    for (const Span *span = ladder->span; span < ladder->span + ladder->spans; span++)
        push_span(&writer, word, at + span->start, span->length);
    if (only_intact && !is_intact(kind, member->payload, bits, start)) return 0;
    mask_payload(member->payload, 1 + kind->body_size, 1 + kind->head_size);
    member->payload[kind->body_size] &= 0xFF << (-ladder->room & 7);
    return 1;
}

/* Decodes the members of one kind, and marks those that pass their tag and have their place. */
static void open_members(const Run *run, Kind *kind, Member *const *members, size_t count, const uint8_t *bits,
                         const int64_t *starts, int only_intact) {
    for (int method = PEEK; method < (only_intact ? PEEK + 1 : METHODS); method++) {
        Member *tried[SHA_WAYS];
        uint8_t digests[SHA_WAYS][DIGEST_SIZE];
        size_t found = 0;
        for (size_t i = 0; i < count; i++) {
            const int64_t *start = starts + members[i]->index;
            if (members[i]->is_good || (method < RECOVER && start[1] - start[0] != kind->length)) continue;
            if (find_payload(kind, method, members[i], bits, start[0], only_intact)) tried[found++] = members[i];
        }
        digest_bodies(digests, tried, found, kind->head_size, kind->body_size);
        for (size_t i = 0; i < found; i++) turn_head(body_of(tried[i]), kind->head_size, tried[i]->payload[0], digests[i]);
        digest_bodies(digests, tried, found, 0, kind->data_size);
        for (size_t i = 0; i < found; i++) memcpy(tried[i]->digest, digests[i], DIGEST_SIZE);
        make_tags(run, kind, tried, found, digests);
        for (size_t i = 0; i < found; i++) {
            const uint8_t *body = body_of(tried[i]), *fields = body + kind->fields_at;
            tried[i]->is_good = !memcmp(fields + FIELDS_SIZE, digests[i], kind->tag_size) &&
                                !memcmp(fields, tried[i]->place, 8) &&
                                (kind->data_size || !memcmp(body, run->settings, SETTINGS_SIZE));
        }
    }
}

/* Decodes records for as long as each is good and continues the one before. Returns how many that were. Their data
 * goes to `*out`, which moves on, and `links` gets the link before the first and the one after the last. */
static size_t open_run(Run *run, const uint8_t *bits, const int64_t *starts, int only_intact, uint8_t **out,
                       uint8_t links[2][LINK_SIZE]) {
    Group group;
    for (size_t first = 0; first < run->count; first += group.count) {
        next_group(run, first, &group);
        for (int is_frame = 0; is_frame < 2; is_frame++)
            open_members(run, &run->kind[is_frame], group.of_kind[is_frame], group.kind_count[is_frame], bits, starts,
                         only_intact);
        for (const Member *member = group.member; member < group.member + group.count; member++) {
            const Kind *kind = &run->kind[member->row != BEACON_ROW];
            const uint8_t *link = body_of(member) + kind->fields_at + 8;
            if (!member->is_good || (member->index && memcmp(link, links[1], LINK_SIZE))) return member->index;
            if (!member->index) memcpy(links[0], link, LINK_SIZE), memcpy(links[1], link, LINK_SIZE);
            if (member->row != DATA_ROW) continue;
            uint8_t hashes[HASHES_SIZE];
            memcpy(hashes, link, LINK_SIZE), memcpy(hashes + LINK_SIZE, member->digest, DIGEST_SIZE);
            next_link(links[1], hashes);
            memcpy(*out, body_of(member), kind->data_size), *out += kind->data_size;
        }
    }
    return run->count;
}
