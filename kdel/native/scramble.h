/* The compiled twins of codes/scramble.py. They need the processor's SHA instructions. */
#pragma once

#include "calls.h"
#include "digest.h"
#include "keystream.h"

typedef struct {
    Py_ssize_t size, head; /* of a body, in bytes */
    uint8_t last_byte;     /* masks the bits that it has of its last byte */
} Body;

static int read_body(Body *body, Py_ssize_t bits) {
    if (bits < 1 || (size_t)bits / 8 >= MAX_KEYSTREAM - 1) {
        PyErr_Format(PyExc_ValueError, "cannot scramble %zd bits", bits);
        return 0;
    }
    *body = (Body){bytes_for(bits), Py_MIN(16, bits / 16), (uint8_t)(0xFF << (-bits & 7))};
    return 1;
}

/* XORs the hash of the salt and the tail onto the head of each of up to SHA_WAYS bodies. */
static void turn_heads(Body body, uint8_t *const *bodies, const uint8_t *salts, size_t count) {
    const uint8_t *tails[SHA_WAYS];
    uint8_t digests[SHA_WAYS][DIGEST_SIZE];
    for (size_t i = 0; i < count; i++) tails[i] = bodies[i] + body.head;
    sha256_many(digests, tails, count, body.size - body.head);
    for (size_t i = 0; i < count; i++) turn_head(bodies[i], body.head, salts[i], digests[i]);
}

/* These take SHAKE_WAYS bodies whose keystream is a single block, and run their permutations side by side. */
static void turn_short_heads(Body body, uint8_t *const *bodies, const uint8_t *salts) {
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

static void mask_short_tails(Body body, uint8_t *const *bodies, const uint8_t *salts) {
    uint8_t blocks[SHAKE_WAYS][RATE] = {{0}}, *tails[SHAKE_WAYS];
    for (int i = 0; i < SHAKE_WAYS; i++) {
        blocks[i][0] = salts[i];
        memcpy(blocks[i] + 1, bodies[i], body.head);
        tails[i] = bodies[i] + body.head;
    }
    xor_shakes(tails, body.size - body.head, blocks, 1 + body.head + 2); /* the block's number is two zero bytes */
}

static void convert_short(Body body, uint8_t *const *items, uint8_t *const *results, int salt) {
    const int back = salt < 0;
    uint8_t *bodies[SHAKE_WAYS], salts[SHAKE_WAYS];
    for (int i = 0; i < SHAKE_WAYS; i++) {
        results[i][0] = salts[i] = back ? items[i][0] : salt;
        bodies[i] = memcpy(results[i] + !back, items[i] + back, body.size);
    }
    if (back) {
        mask_short_tails(body, bodies, salts);
        for (int i = 0; i < SHAKE_WAYS; i++) bodies[i][body.size - 1] &= body.last_byte;
    }
    turn_short_heads(body, bodies, salts);
    if (!back) mask_short_tails(body, bodies, salts);
}

/* Takes each item through the bijection, or back. `salt` is negative for the way back. */
static PyObject *convert(PyObject *sequence, Py_ssize_t bits, int salt) {
    Body body;
    const int back = salt < 0;
    Items items, results = {0};
    if (!read_body(&body, bits) || !take(&items, sequence, body.size + back)) return NULL;
    const Py_ssize_t total = items.count, size = body.size;
    uint8_t *payload = zeros(1 + size + SLACK, 1);
    if (payload && blank(&results, total, size + !back)) {
        Py_BEGIN_ALLOW_THREADS
        Py_ssize_t first = 0;
        for (; size - body.head <= RATE && first + SHAKE_WAYS <= total; first += SHAKE_WAYS)
            convert_short(body, items.at + first, results.at + first, salt);
        for (; first < total; first += SHA_WAYS) {
            const Py_ssize_t count = Py_MIN(SHA_WAYS, total - first);
            uint8_t *bodies[SHA_WAYS], salts[SHA_WAYS];
            for (Py_ssize_t i = 0; i < count; i++) {
                bodies[i] = results.at[first + i] + !back;
                if (back) {
                    memcpy(payload, items.at[first + i], 1 + size);
                    mask(payload, 1 + size, 1 + body.head);
                    payload[size] &= body.last_byte;
                }
                salts[i] = back ? payload[0] : salt;
                memcpy(bodies[i], back ? payload + 1 : items.at[first + i], size);
            }
            turn_heads(body, bodies, salts, count);
            for (Py_ssize_t i = 0; i < count && !back; i++) {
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
    return finished(&results);
}

static PyObject *module_scramble(PyObject *Py_UNUSED(module), PyObject *args) {
    PyObject *bodies;
    Py_ssize_t bits;
    unsigned char salt;
    return PyArg_ParseTuple(args, "Onb", &bodies, &bits, &salt) ? convert(bodies, bits, salt) : NULL;
}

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
