/* Finds the address with which a DNA read begins, allowing for sequencing errors. The Python reference is
 * `find_addresses` in kdel/dna/format.py.
 *
 * An address is a sequence of bases that encodes an integer value, whose low bits are the strand's index. Addresses
 * form a tree code: each base carries up to two bits of the value, the highest first, and depends on a hash of all
 * earlier bits. The search goes through this tree depth first, and matches each prefix against the read with the
 * bit-parallel algorithm of Wu and Manber. An edit here is an insertion, a deletion or a substitution of one base. */

#include "calls.h"

#define WINDOW 64 /* bases that are passed in from the start of each read */
#define MAX_EDITS 6 /* the largest allowed limit on the edits in an address */
#define NO_ADDRESS (-1) /* the result if no address matches the read */
#define TIE (-2) /* the result if several addresses match */

/* The parameters of the tree code, and the state of the search for one read. */
typedef struct {
    /* `key` seeds the hash, and `count` is the number of strands. Bit j of equal[b] is set if base j of the read is
     * b. */
    uint64_t key, count, equal[4];
    /* A value has `bits` bits, of which the last `index_bits` are the index. An address has `length` bases, and matches
     * if it has at most `limit` edits. */
    int bits, index_bits, length, limit;
    uint8_t known[WINDOW + 1]; /* known[d] is the number of the value's bits that the first d bases carry */
    int64_t found; /* the value of the matching address, or NO_ADDRESS or TIE */
} Tree;

/* Returns a 64-bit hash of x: the output function of the generator SplitMix64. */
INLINE uint64_t splitmix64(uint64_t x) {
    x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9ull;
    x = (x ^ x >> 27) * 0x94D049BB133111EBull;
    return x ^ x >> 31;
}

/* Searches all addresses that continue a prefix of `depth` bases, which carries the bits `prefix`, and updates
 * tree->found with each match. Bit j of reach[e] is set if the prefix matches the read's first j bases with at most e
 * edits. */
static void descend(Tree *tree, int depth, uint64_t prefix, const uint64_t *reach) {
    if (depth == tree->length) {
        tree->found = tree->found == NO_ADDRESS ? (int64_t)prefix : TIE;
        return;
    }
    const uint64_t hash = splitmix64(tree->key ^ ((uint64_t)depth << 56 | prefix));
    const int known = tree->known[depth + 1], bits = known - tree->known[depth];
    /* To prune the tree near its root, two edits are allowed at first, and one more for every six bases. */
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

/* find_addresses(starts, addresses, limit): returns one native 64-bit integer per read, which is the value of its
 * address, or NO_ADDRESS or TIE. `starts` has WINDOW bytes per read, one per base; a byte above 3 matches no base.
 * `addresses` is the tuple `Addresses` of the Python reference. */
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
