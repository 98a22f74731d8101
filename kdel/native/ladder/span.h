/* Encodes and decodes a span: a run of consecutive records of a format 1 stream that uses the ladder code. A span lies
 * far from the end of the file, so all its frames are full. The Python references are `chain_frames`, `encode_span` and
 * `decode_span` in kdel/stream/format1/batch.py, and docs/reference/format-1.md specifies the bits.
 *
 * A record is a header or a frame (of data or parity), sent as a codeword between guard bits. Its content is the
 * stream's settings or the frame's data, and then three fields. The slot says where the record belongs: its frame
 * number, its row (header, data, or which parity frame) and how much of the file is left. The chain hash covers all
 * earlier data. The tag is the record's checksum. The content, padded with zeros, is the body that the scrambler
 * (../hashes.h) turns into the codeword's payload. The format's page calls the slot "place". */
#pragma once

#include "../hashes.h"
#include "certificate.h"
#include "edits.h"
#include "flips.h"
#include "matcher.h"

/* Sizes in bytes. */
#define SETTINGS_SIZE 6
#define CHAIN_SIZE 8 /* a chain hash */
#define FIELDS_SIZE 16 /* the slot and the chain hash */
#define TRAILER_SIZE 24 /* what follows a frame's data: the slot, the chain hash and the tag */
#define HEADER_SIZE 26 /* the content of a header */
#define TAGGED_SIZE (4 + SETTINGS_SIZE + FIELDS_SIZE + DIGEST_SIZE) /* the input of the hash that gives a tag */
#define HASHES_SIZE (CHAIN_SIZE + DIGEST_SIZE) /* the chain hash before a frame, and the digest of its data */

/* The rows of a header and of a data frame. Higher rows are parity frames. */
enum { HEADER_ROW, DATA_ROW };

/* The code, the dimensions and the working memory for one kind of record: headers, or frames. */
typedef struct {
    const Ladder *ladder;
    const Planes *planes;
    /* In bits: `lead` is the number of leading guard bits, and `length` the length of the whole record. In bytes: the
     * sizes of the data (0 for a header), the tag, the body and the scrambler's head, and `fields_at`, the offset of
     * the slot in the body. */
    uint32_t lead, length, data_size, fields_at, tag_size, body_size, head_size;
    Scratch scratch;
    /* SHA_WAYS + 1 buffers of `stride` bytes, each for a salt, a body and padding. The last is encode_member's own. */
    uint8_t *payloads;
    size_t stride;
    uint8_t *text; /* the padded copy of a received record that `realign` needs */
} Kind;

/* A span of `count` records, of which record i has the row rows[i]. */
typedef struct {
    Kind kind[2]; /* for headers, and for frames */
    const uint8_t *settings, *rows;
    size_t count;
    uint64_t frame; /* the frame number of the last record put into a group; initially that of the first record */
} Span;

/* One record of the group that is being encoded or decoded. */
typedef struct {
    size_t index; /* its index in the span */
    /* `is_good` is set once the record is decoded and verified. `slot` is the value that its slot field must have, and
     * `digest` is the SHA-256 of its data. */
    uint8_t row, is_good, *payload, slot[8], digest[DIGEST_SIZE];
} Member;

/* Consecutive records whose hashes are computed in parallel: up to SHA_WAYS frames, and the headers among them.
 * `member` lists them in order, and `of_kind` lists the headers and the frames separately. */
typedef struct {
    Member member[2 * SHA_WAYS], *of_kind[2][SHA_WAYS];
    size_t count, kind_count[2];
} Group;

/* Returns a pointer to the member's body, which follows the salt byte of its payload. */
INLINE uint8_t *body_of(const Member *member) { return member->payload + 1; }

/* Computes the sizes of the body and allocates the buffers of a kind whose other dimensions are set. Returns 0 if
 * memory runs out. Either way, free_span frees the buffers. */
static int make_kind(Kind *kind) {
    const uint32_t body_bits = kind->ladder->room - 8;
    kind->body_size = bytes_for(body_bits), kind->head_size = body_bits / 16 < 16 ? body_bits / 16 : 16;
    kind->stride = (bytes_for(kind->length) + 2 * SLACK) / 64 * 64;
    kind->payloads = calloc(SHA_WAYS + 1, kind->stride);
    kind->text = calloc(bytes_for(kind->length) + 2 * MAX_K + 2 * TEXT_PADDING, 1);
    return kind->payloads && kind->text && make_scratch(kind->ladder, &kind->scratch);
}

static void free_span(Span *span) {
    for (int i = 0; i < 2; i++)
        free(span->kind[i].payloads), free(span->kind[i].text), free(span->kind[i].scratch.value);
}

/* Fills `group` with as many records as fit, from index `first` on, and computes the slot of each. Groups must be taken
 * in order, because this advances span->frame. */
static void next_group(Span *span, size_t first, Group *group) {
    group->count = group->kind_count[0] = group->kind_count[1] = 0;
    for (size_t i = first; i < span->count; i++) {
        const int row = span->rows[i], is_frame = row != HEADER_ROW;
        if (group->kind_count[is_frame] == SHA_WAYS) break;
        span->frame += i && row <= DATA_ROW && span->rows[i - 1] != HEADER_ROW;
        const Kind *kind = &span->kind[is_frame];
        Member *member = group->of_kind[is_frame][group->kind_count[is_frame]] = &group->member[group->count++];
        *member = (Member){i, row, 0, kind->payloads + kind->stride * group->kind_count[is_frame]++};
        store64(member->slot, BIG_END(span->frame << 32 | (uint64_t)row << 24 | 2 * span->kind[1].data_size));
    }
}

/* Writes to `digests` the SHA-256 of bytes `start` to `stop` of the body of each of `count` members, at most
 * SHA_WAYS. */
static void digest_bodies(uint8_t (*digests)[DIGEST_SIZE], Member *const *members, size_t count, size_t start,
                          size_t stop) {
    const uint8_t *inputs[SHA_WAYS];
    for (size_t i = 0; i < count; i++) inputs[i] = body_of(members[i]) + start;
    if (count) digest_many(digests, inputs, count, stop - start);
}

/* Computes the tag of each of `count` members from the settings, the slot and chain hash in its body, and
 * member->digest. Each entry of `tags` is a whole digest, of which a record stores the first kind->tag_size bytes. */
static void make_tags(const Span *span, const Kind *kind, Member *const *members, size_t count,
                      uint8_t (*tags)[DIGEST_SIZE]) {
    uint8_t tagged[SHA_WAYS][TAGGED_SIZE];
    const uint8_t *inputs[SHA_WAYS];
    for (size_t i = 0; i < count; i++) {
        memcpy(tagged[i], "kdel", 4), memcpy(tagged[i] + 4, span->settings, SETTINGS_SIZE);
        memcpy(tagged[i] + 4 + SETTINGS_SIZE, body_of(members[i]) + kind->fields_at, FIELDS_SIZE);
        memcpy(tagged[i] + TAGGED_SIZE - DIGEST_SIZE, members[i]->digest, DIGEST_SIZE);
        inputs[i] = tagged[i];
    }
    if (count) digest_many(tags, inputs, count, TAGGED_SIZE);
}

/* Writes to `chain` the chain hash after a frame. `hashes` holds the chain hash before that frame, followed by the
 * digest of its data. */
static void next_chain_hash(uint8_t *chain, const uint8_t *hashes) {
    uint8_t digest[1][DIGEST_SIZE];
    digest_many(digest, &hashes, 1, HASHES_SIZE);
    memcpy(chain, digest, CHAIN_SIZE);
}

/* Hashes `frames` frames of `size` bytes each. On entry, `hashes` begins with the chain hash before the first frame. On
 * return it holds, for each frame, the chain hash before it and its digest, and finally the chain hash after the
 * last. */
static void chain_frames(uint8_t *hashes, const uint8_t *data, size_t frames, size_t size) {
    for (size_t first = 0; first < frames; first += SHA_WAYS) {
        const size_t count = frames - first < SHA_WAYS ? frames - first : SHA_WAYS;
        const uint8_t *inputs[SHA_WAYS];
        uint8_t digests[SHA_WAYS][DIGEST_SIZE];
        for (size_t i = 0; i < count; i++) inputs[i] = data + (first + i) * size;
        digest_many(digests, inputs, count, size);
        for (size_t i = 0; i < count; i++, hashes += HASHES_SIZE) {
            memcpy(hashes + CHAIN_SIZE, digests[i], DIGEST_SIZE);
            next_chain_hash(hashes + HASHES_SIZE, hashes);
        }
    }
}

/* Encodes the content in the member's body with the smallest salt whose codeword passes the certificate, and writes the
 * record, guard bits included, to `out`. `digest_of_tail` is the SHA-256 of the body after its head. Returns 1, or 0 if
 * no salt passes. */
HOT int encode_member(Kind *kind, const Member *member, const uint8_t *digest_of_tail, uint8_t *out) {
    const Ladder *ladder = kind->ladder;
    Scratch assembling = kind->scratch, certifying = kind->scratch;
    uint8_t *spare = kind->payloads + SHA_WAYS * kind->stride;
    assembling.in = spare, certifying.in = assembling.out;
    for (unsigned salt = 0; salt < 256; salt++) {
        memcpy(spare + 1, body_of(member), kind->body_size);
        mask_head(spare + 1, kind->head_size, spare[0] = salt, digest_of_tail);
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

/* Encodes all records of the span, and writes them to `out` one after another. `data` holds the data frames, `parity`
 * the parity frames, and `hashes` the result of chain_frames for `data`. Returns 1, or 0 if a record has no salt that
 * passes the certificate. */
static int encode_span(Span *span, const uint8_t *data, const uint8_t *parity, const uint8_t *hashes, uint8_t *out) {
    Group group;
    for (size_t first = 0; first < span->count; first += group.count) {
        uint8_t *outs[2 * SHA_WAYS], digests[SHA_WAYS][DIGEST_SIZE];
        next_group(span, first, &group);
        for (Member *member = group.member; member < group.member + group.count; member++) {
            const Kind *kind = &span->kind[member->row != HEADER_ROW];
            uint8_t *body = body_of(member), *fields = body + kind->fields_at;
            memset(fields, 0, kind->body_size - kind->fields_at);
            memcpy(body, member->row == HEADER_ROW ? span->settings : member->row == DATA_ROW ? data : parity,
                   kind->fields_at);
            memcpy(fields, member->slot, 8), memcpy(fields + 8, hashes, CHAIN_SIZE);
            if (member->row == DATA_ROW) {
                memcpy(member->digest, hashes + CHAIN_SIZE, DIGEST_SIZE);
                data += kind->data_size, hashes += HASHES_SIZE;
            } else {
                digest_bodies(&member->digest, &member, 1, 0, kind->data_size);
                parity += kind->data_size;
            }
            outs[member - group.member] = out, out += kind->length / 8;
        }
        for (int is_frame = 0; is_frame < 2; is_frame++) {
            Kind *kind = &span->kind[is_frame];
            Member *const *members = group.of_kind[is_frame];
            const size_t count = group.kind_count[is_frame];
            make_tags(span, kind, members, count, digests);
            for (size_t i = 0; i < count; i++)
                memcpy(body_of(members[i]) + kind->fields_at + FIELDS_SIZE, digests[i], kind->tag_size);
            digest_bodies(digests, members, count, kind->head_size, kind->body_size);
            for (size_t i = 0; i < count; i++)
                if (!encode_member(kind, members[i], digests[i], outs[members[i] - group.member])) return 0;
        }
    }
    return 1;
}

/* The methods of decoding a record, the fastest first: assume no damage, correct flips, correct deletions, and correct
 * insertions and deletions together. METHODS is their number. */
enum { PEEK, UNFLIP, RECOVER, REALIGN, METHODS };

/* Copies `length` bits of `bits`, from bit `start` on, to `out`, and pads the copy with zeros to `room` bytes. */
INLINE void copy_window(uint8_t *out, const uint8_t *bits, size_t start, size_t length, size_t room) {
    Writer writer = {out, 0, 0};
    push_span(&writer, bits, start, length);
    memset(out + bytes_for(length), 0, room - bytes_for(length));
}

/* Returns whether the `length` bits from bit `start` on all equal `value`. */
INLINE int are_all(const uint8_t *bits, size_t start, size_t length, int value) {
    for (size_t at = start; at < start + length; at++)
        if (get_bits(bits, at, 1) != (uint64_t)value) return 0;
    return 1;
}

/* Returns whether the record at bit `start` of `bits` is undamaged: its codeword is exactly the one that `payload`
 * encodes to, and its guard bits are all there. `payload` must still be scrambled. */
INLINE int is_intact(Kind *kind, uint8_t *payload, const uint8_t *bits, size_t start) {
    const size_t length = kind->ladder->length, body = kind->lead + length;
    Scratch assembling = kind->scratch;
    assembling.in = payload;
    assemble(kind->ladder, &assembling);
    copy_window(kind->scratch.in, bits, start + kind->lead, length, bytes_for(length));
    return !memcmp(kind->scratch.in, assembling.out, bytes_for(length)) && are_all(bits, start, kind->lead, 1) &&
           are_all(bits, start + body, kind->length - body, 0);
}

/* Decodes the record at bit `start` of `bits` by one method, and writes the result to member->payload. The tail is
 * unmasked there, but the head is still masked, and the tag is not checked. Returns 0 if the method fails, or if
 * `only_intact` is set and the record is damaged, and otherwise 1. */
HOT int find_payload(Kind *kind, int method, Member *member, const uint8_t *bits, size_t start, int only_intact) {
    const Ladder *ladder = kind->ladder;
    size_t at = start + kind->lead;
    const uint8_t *word = bits;
    if (method == REALIGN) {
        const uint32_t missing = ladder->k * ladder->unit, length = kind->length + 2 * missing;
        const uint32_t tail = kind->length - kind->lead - ladder->length;
        copy_window(kind->text + TEXT_PADDING, bits, start - missing, length, bytes_for(length));
        if (realign(ladder, kind->planes, kind->text + TEXT_PADDING, length, kind->lead, tail, 0,
                    kind->scratch.out) < 1)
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
    for (const Segment *segment = ladder->segment; segment < ladder->segment + ladder->segments; segment++)
        push_span(&writer, word, at + segment->start, segment->length);
    if (only_intact && !is_intact(kind, member->payload, bits, start)) return 0;
    mask_payload(member->payload, 1 + kind->body_size, 1 + kind->head_size);
    member->payload[kind->body_size] &= 0xFF << (-ladder->room & 7);
    return 1;
}

/* Decodes `count` members of one kind, trying each method in turn on those that are not yet good. Sets `is_good` for
 * each member whose tag and slot are right and, for a header, whose settings are too.
 *
 * starts[i] is the bit at which record i of the span begins. PEEK and UNFLIP are tried only on a record that has its
 * full length. With `only_intact`, damaged records are not decoded. */
static void decode_members(const Span *span, Kind *kind, Member *const *members, size_t count, const uint8_t *bits,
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
        for (size_t i = 0; i < found; i++)
            mask_head(body_of(tried[i]), kind->head_size, tried[i]->payload[0], digests[i]);
        digest_bodies(digests, tried, found, 0, kind->data_size);
        for (size_t i = 0; i < found; i++) memcpy(tried[i]->digest, digests[i], DIGEST_SIZE);
        make_tags(span, kind, tried, found, digests);
        for (size_t i = 0; i < found; i++) {
            const uint8_t *body = body_of(tried[i]), *fields = body + kind->fields_at;
            tried[i]->is_good = !memcmp(fields + FIELDS_SIZE, digests[i], kind->tag_size) &&
                                !memcmp(fields, tried[i]->slot, 8) &&
                                (kind->data_size || !memcmp(body, span->settings, SETTINGS_SIZE));
        }
    }
}

/* Decodes the span's records, and returns how many were decoded. It stops before the first record that fails, or whose
 * chain hash does not follow from the record before. `bits`, `starts` and `only_intact` are as for decode_members.
 *
 * The data frames are written to `*out`, which is advanced past them. If any record was decoded, chains[0] is the chain
 * hash before the first, and chains[1] the chain hash after the last. */
static size_t decode_span(Span *span, const uint8_t *bits, const int64_t *starts, int only_intact, uint8_t **out,
                          uint8_t chains[2][CHAIN_SIZE]) {
    Group group;
    for (size_t first = 0; first < span->count; first += group.count) {
        next_group(span, first, &group);
        for (int is_frame = 0; is_frame < 2; is_frame++)
            decode_members(span, &span->kind[is_frame], group.of_kind[is_frame], group.kind_count[is_frame],
                           bits, starts, only_intact);
        for (const Member *member = group.member; member < group.member + group.count; member++) {
            const Kind *kind = &span->kind[member->row != HEADER_ROW];
            const uint8_t *chain = body_of(member) + kind->fields_at + 8;
            if (!member->is_good || (member->index && memcmp(chain, chains[1], CHAIN_SIZE))) return member->index;
            if (!member->index) memcpy(chains[0], chain, CHAIN_SIZE), memcpy(chains[1], chain, CHAIN_SIZE);
            if (member->row != DATA_ROW) continue;
            uint8_t hashes[HASHES_SIZE];
            memcpy(hashes, chain, CHAIN_SIZE), memcpy(hashes + CHAIN_SIZE, member->digest, DIGEST_SIZE);
            next_chain_hash(chains[1], hashes);
            memcpy(*out, body_of(member), kind->data_size), *out += kind->data_size;
        }
    }
    return span->count;
}
