/* Exports SHA-256, the SHAKE-128 keystream and the scrambler that is built from them, both to Python and to the other C
 * files (through hashes.h). The Python references are `digests` and `mask` in kdel/codes/algebra/__init__.py, and
 * kdel/codes/scramble.py. */

#include "calls.h"
#include "digest.h"
#include "keystream.h"
#include "scramble.h"

/* hashes.h documents this flag and the three functions that follow. */
int has_sha;

void digest_many(uint8_t (*digests)[DIGEST_SIZE], const uint8_t *const *inputs, size_t count, size_t size) {
    sha256_many(digests, inputs, count, size);
}

void mask_head(uint8_t *head, size_t size, uint8_t salt, const uint8_t *digest_of_tail) {
    uint8_t seed[1 + DIGEST_SIZE] = {salt};
    memcpy(seed + 1, digest_of_tail, DIGEST_SIZE);
    xor_shake(head, size, seed, sizeof(seed));
}

void mask_payload(uint8_t *payload, size_t size, size_t seed) { mask(payload, size, seed); }

/* mask(items, size, seed): returns each item of `size` bytes with its first `seed` bytes unchanged, and the rest XORed
 * with the keystream that those bytes seed. */
static PyObject *module_mask(PyObject *Py_UNUSED(module), PyObject *args) {
    PyObject *sequence;
    Items items, results = {0};
    Py_ssize_t size, seed;
    if (!PyArg_ParseTuple(args, "Onn", &sequence, &size, &seed)) return NULL;
    if (seed < 1 || seed > MAX_SEED || size < seed || (size_t)size > MAX_KEYSTREAM)
        return PyErr_Format(PyExc_ValueError, "cannot mask %zd bytes under a seed of %zd", size, seed);
    if (!take(&items, sequence, size)) return NULL;
    uint8_t *data = allocate_zeros(size + SLACK, 1);
    if (data && new_results(&results, items.count, size)) {
        Py_BEGIN_ALLOW_THREADS
        for (Py_ssize_t i = 0; i < items.count; i++) {
            memcpy(data, items.at[i], size);
            mask(data, size, seed);
            memcpy(results.at[i], data, size);
        }
        Py_END_ALLOW_THREADS
    }
    free(data);
    drop(&items);
    return finish_results(&results);
}

/* digests(items, size, start, stop): returns the SHA-256 of item[start:stop] for each item of `size` bytes. */
static PyObject *module_digests(PyObject *Py_UNUSED(module), PyObject *args) {
    PyObject *sequence;
    Items items, results = {0};
    Py_ssize_t size, start, stop;
    if (!PyArg_ParseTuple(args, "Onnn", &sequence, &size, &start, &stop)) return NULL;
    if (start < 0 || stop < start || size < stop)
        return PyErr_Format(PyExc_ValueError, "cannot hash bytes %zd to %zd of %zd", start, stop, size);
    if (!take(&items, sequence, size)) return NULL;
    if (new_results(&results, items.count, DIGEST_SIZE)) {
        Py_BEGIN_ALLOW_THREADS
        for (Py_ssize_t first = 0; first < items.count; first += SHA_WAYS) {
            const Py_ssize_t count = Py_MIN(SHA_WAYS, items.count - first);
            const uint8_t *inputs[SHA_WAYS];
            uint8_t digests[SHA_WAYS][DIGEST_SIZE];
            for (Py_ssize_t i = 0; i < count; i++) inputs[i] = items.at[first + i] + start;
            sha256_many(digests, inputs, count, stop - start);
            for (Py_ssize_t i = 0; i < count; i++) memcpy(results.at[first + i], digests[i], DIGEST_SIZE);
        }
        Py_END_ALLOW_THREADS
    }
    drop(&items);
    return finish_results(&results);
}

static PyMethodDef mask_methods[] = {
    {"mask", module_mask, METH_VARARGS, "mask(items, size, seed): XOR each with the keystream of its seed."},
    {0},
};

static PyMethodDef sha_methods[] = {
    {"digests", module_digests, METH_VARARGS, "digests(items, size, start, stop): SHA-256 of that part of each."},
    {0},
};

/* Registers `mask`. The functions that need SHA-256 are registered only if the processor has SHA instructions;
 * otherwise their Python references run. Returns a negative value on failure. */
int add_hashes(PyObject *module) {
    keccak_setup();
    if (PyModule_AddFunctions(module, mask_methods) < 0) return -1;
    if (!(has_sha = sha256_setup())) return 0;
    return PyModule_AddFunctions(module, sha_methods) < 0 ? -1 : PyModule_AddFunctions(module, scramble_methods);
}
