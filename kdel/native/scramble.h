/* The scrambler: a bijection, chosen by a one-byte salt, that makes any message look random. The Python reference is
 * kdel/codes/scramble.py. These functions need the processor's SHA instructions.
 *
 * The input is called a body, and is split into a head of at most 16 bytes and a tail. The head is masked (XORed) with
 * SHAKE-128 of the salt and the tail's SHA-256. The tail is then masked with a keystream seeded by the salt and the
 * masked head. The output, called the payload, is the salt followed by the masked body. */
#pragma once

#include "calls.h"
#include "digest.h"
#include "keystream.h"

/* The dimensions that all bodies of one batch share. */
typedef struct {
    Py_ssize_t size, head; /* the bytes in a body, and in its head */
    uint8_t last_byte; /* a mask of the bits of the last byte that belong to the body */
} Body;

/* Fills `body` with the dimensions of a body of `bits` bits. Returns 1, or 0 with ValueError set if that size is out of
 * range. */
static int read_body(Body *body, Py_ssize_t bits) {
    if (bits < 1 || (size_t)bits / 8 >= MAX_KEYSTREAM - 1) {
        PyErr_Format(PyExc_ValueError, "cannot scramble %zd bits", bits);
        return 0;
    }
    *body = (Body){bytes_for(bits), Py_MIN(16, bits / 16), (uint8_t)(0xFF << (-bits & 7))};
    return 1;
}

/* Masks or unmasks the heads of `count` bodies in place, each with its own salt. The tails must be unmasked, and
 * `count` must be at most SHA_WAYS. */
static void mask_heads(Body body, uint8_t *const *bodies, const uint8_t *salts, size_t count) {
    const uint8_t *tails[SHA_WAYS];
    uint8_t digests[SHA_WAYS][DIGEST_SIZE];
    for (size_t i = 0; i < count; i++) tails[i] = bodies[i] + body.head;
    sha256_many(digests, tails, count, body.size - body.head);
    for (size_t i = 0; i < count; i++) mask_head(bodies[i], body.head, salts[i], digests[i]);
}

/* Does what mask_heads does, for exactly SHAKE_WAYS bodies, whose Keccak permutations it runs in parallel. */
static void mask_short_heads(Body body, uint8_t *const *bodies, const uint8_t *salts) {
    uint8_t blocks[SHAKE_WAYS][RATE] = {{0}}, digests[SHAKE_WAYS][DIGEST_SIZE];
    const uint8_t *tails[SHAKE_WAYS];
    for (int i = 0; i < SHAKE_WAYS; i++) tails[i] = bodies[i] + body.head;
    _Static_assert(SHAKE_WAYS <= SHA_WAYS, "one call hashes all the tails");
    sha256_many(digests, tails, SHAKE_WAYS, body.size - body.head);
    for (int i = 0; i < SHAKE_WAYS; i++) {
        blocks[i][0] = salts[i];
        memcpy(blocks[i] + 1, digests[i], DIGEST_SIZE);
    }
    xor_shakes(bodies, body.head, blocks, 1 + DIGEST_SIZE);
}

/* Masks or unmasks the tails of exactly SHAKE_WAYS bodies in place, in parallel. The heads must be masked, and a tail
 * must fit one block of the keystream (RATE bytes). */
static void mask_short_tails(Body body, uint8_t *const *bodies, const uint8_t *salts) {
    uint8_t blocks[SHAKE_WAYS][RATE] = {{0}}, *tails[SHAKE_WAYS];
    for (int i = 0; i < SHAKE_WAYS; i++) {
        blocks[i][0] = salts[i];
        memcpy(blocks[i] + 1, bodies[i], body.head);
        tails[i] = bodies[i] + body.head;
    }
    /* The last two bytes are the block number, 0. */
    xor_shakes(tails, body.size - body.head, blocks, 1 + body.head + 2);
}

/* Scrambles exactly SHAKE_WAYS `items` into `results`, or unscrambles them if `salt` is negative. A tail must have at
 * most RATE bytes. */
static void convert_short(Body body, uint8_t *const *items, uint8_t *const *results, int salt) {
    const int is_inverse = salt < 0;
    uint8_t *bodies[SHAKE_WAYS], salts[SHAKE_WAYS];
    for (int i = 0; i < SHAKE_WAYS; i++) {
        results[i][0] = salts[i] = is_inverse ? items[i][0] : salt;
        bodies[i] = memcpy(results[i] + !is_inverse, items[i] + is_inverse, body.size);
    }
    if (is_inverse) {
        mask_short_tails(body, bodies, salts);
        for (int i = 0; i < SHAKE_WAYS; i++) bodies[i][body.size - 1] &= body.last_byte;
    }
    mask_short_heads(body, bodies, salts);
    if (!is_inverse) mask_short_tails(body, bodies, salts);
}

/* Returns a list with the payload of each body in `sequence`, or, if `salt` is negative, with the body of each payload.
 * A body has `bits` bits. Returns NULL with an exception set on failure. */
static PyObject *convert(PyObject *sequence, Py_ssize_t bits, int salt) {
    Body body;
    const int is_inverse = salt < 0;
    Items items, results = {0};
    if (!read_body(&body, bits) || !take(&items, sequence, body.size + is_inverse)) return NULL;
    const Py_ssize_t total = items.count, size = body.size;
    uint8_t *payload = allocate_zeros(1 + size + SLACK, 1);
    if (payload && new_results(&results, total, size + !is_inverse)) {
        Py_BEGIN_ALLOW_THREADS
        Py_ssize_t first = 0;
        for (; size - body.head <= RATE && first + SHAKE_WAYS <= total; first += SHAKE_WAYS)
            convert_short(body, items.at + first, results.at + first, salt);
        for (; first < total; first += SHA_WAYS) {
            const Py_ssize_t count = Py_MIN(SHA_WAYS, total - first);
            uint8_t *bodies[SHA_WAYS], salts[SHA_WAYS];
            for (Py_ssize_t i = 0; i < count; i++) {
                bodies[i] = results.at[first + i] + !is_inverse;
                if (is_inverse) {
                    memcpy(payload, items.at[first + i], 1 + size);
                    mask(payload, 1 + size, 1 + body.head);
                    payload[size] &= body.last_byte;
                }
                salts[i] = is_inverse ? payload[0] : salt;
                memcpy(bodies[i], is_inverse ? payload + 1 : items.at[first + i], size);
            }
            mask_heads(body, bodies, salts, count);
            for (Py_ssize_t i = 0; i < count && !is_inverse; i++) {
                payload[0] = salt;
                memcpy(payload + 1, bodies[i], size);
                mask(payload, 1 + size, 1 + body.head);
                memcpy(results.at[first + i], payload, 1 + size);
            }
        }
        Py_END_ALLOW_THREADS
    }
    free(payload);
    drop(&items);
    return finish_results(&results);
}

/* scramble(bodies, bits, salt): returns the payload of each body of `bits` bits. */
static PyObject *module_scramble(PyObject *Py_UNUSED(module), PyObject *args) {
    PyObject *bodies;
    Py_ssize_t bits;
    unsigned char salt;
    return PyArg_ParseTuple(args, "Onb", &bodies, &bits, &salt) ? convert(bodies, bits, salt) : NULL;
}

/* unscramble(payloads, bits): returns the body, of `bits` bits, of each payload. */
static PyObject *module_unscramble(PyObject *Py_UNUSED(module), PyObject *args) {
    PyObject *payloads;
    Py_ssize_t bits;
    return PyArg_ParseTuple(args, "On", &payloads, &bits) ? convert(payloads, bits, -1) : NULL;
}

static PyMethodDef scramble_methods[] = {
    {"scramble", module_scramble, METH_VARARGS, "scramble(bodies, bits, salt): the payload of each."},
    {"unscramble", module_unscramble, METH_VARARGS, "unscramble(payloads, bits): the body of each."},
    {0},
};
