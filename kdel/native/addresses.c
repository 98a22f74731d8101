/* The search for a read's address in the tree of all addresses. See dna/format.py. */

#include "calls.h"

#define WINDOW 64
#define MAX_EDITS 6
#define NO_ADDRESS (-1)
#define TIE (-2)

typedef struct {
    uint64_t key, count, equal[4]; /* bit j of equal[b] says that base j of the read is b */
    int bits, index_bits, length, limit;
    uint8_t known[WINDOW + 1]; /* the bits of the value that the first so many bases carry */
    int64_t found;
} Tree;

INLINE uint64_t mixed(uint64_t x) {
    x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9ull;
    x = (x ^ x >> 27) * 0x94D049BB133111EBull;
    return x ^ x >> 31;
}

/* Bit j of reach[e] says that the address so far fits the read's first j bases with at most e edits. */
static void descend(Tree *tree, int depth, uint64_t prefix, const uint64_t *reach) {
    if (depth == tree->length) {
        tree->found = tree->found == NO_ADDRESS ? (int64_t)prefix : TIE;
        return;
    }
    const uint64_t hash = mixed(tree->key ^ ((uint64_t)depth << 56 | prefix));
    const int known = tree->known[depth + 1], bits = known - tree->known[depth];
    const int allowed = 2 + depth / 6 < tree->limit ? 2 + depth / 6 : tree->limit;
    const uint64_t step = bits == 1 ? 1 + (hash >> 2) % 3 : 1;
    for (int branch = 0; branch < 1 << bits && tree->found != TIE; branch++) {
        const uint64_t longer = prefix << bits | branch;
        if ((longer << (tree->bits - known) & ((1ull << tree->index_bits) - 1)) >= tree->count) continue;
        const uint64_t equal = tree->equal[(hash + branch * step) % 4];
        uint64_t next[MAX_EDITS + 1] = {(reach[0] & equal) << 1};
        for (int e = 1; e <= tree->limit; e++)
            next[e] = ((reach[e] & equal) | reach[e - 1] | next[e - 1]) << 1 | reach[e - 1];
        if (next[allowed]) descend(tree, depth + 1, longer, next);
    }
}

static PyObject *call_find_addresses(PyObject *Py_UNUSED(module), PyObject *args) {
    PyObject *starts;
    unsigned long long key, count;
    int bits, index_bits, length, span, limit;
    if (!PyArg_ParseTuple(args, "S(KKiiii)i", &starts, &key, &count, &index_bits, &bits, &length, &span, &limit))
        return NULL;
    const Py_ssize_t reads = PyBytes_Size(starts) / WINDOW;
    if (PyBytes_Size(starts) % WINDOW || index_bits < 0 || bits < index_bits || bits > 40 || span < 1 ||
        2 * span < bits || length < span || length > WINDOW - MAX_EDITS - 1 || limit < 0 || limit > MAX_EDITS)
        return misfit();
    PyObject *values = PyBytes_FromStringAndSize(NULL, 8 * reads);
    if (!values) return NULL;
    const uint8_t *bases = BYTES(starts);
    uint8_t *out = BYTES(values);
    Py_BEGIN_ALLOW_THREADS
    Tree tree = {key, count, {0}, bits, index_bits, length, limit, {0}, NO_ADDRESS};
    for (int depth = 0; depth <= length; depth++) tree.known[depth] = Py_MIN(bits, (depth * bits + span - 1) / span);
    for (Py_ssize_t r = 0; r < reads; r++) {
        uint64_t reach[MAX_EDITS + 1];
        memset(tree.equal, 0, sizeof tree.equal);
        tree.found = NO_ADDRESS;
        for (int j = 0; j < length + limit; j++)
            tree.equal[bases[r * WINDOW + j] % 4] |= (uint64_t)(bases[r * WINDOW + j] < 4) << j;
        for (int e = 0; e <= limit; e++) reach[e] = (2ull << e) - 1;
        descend(&tree, 0, 0, reach);
        store64(out + 8 * r, tree.found);
    }
    Py_END_ALLOW_THREADS
    return values;
}

static PyMethodDef pool_calls[] = {
    {"find_addresses", call_find_addresses, METH_VARARGS, "The address with which each read begins."},
    {0},
};

int add_pool(PyObject *module) { return PyModule_AddFunctions(module, pool_calls); }
