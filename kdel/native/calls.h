/* Helpers for the functions that Python calls: they take in batches of bytes objects, and build lists of results. This
 * file has no Python reference.
 *
 * The functions that Python calls check every value and length that they receive, and the loops behind them trust those
 * values. Most calls take a whole batch, and release the GIL while they work through it. */
#pragma once

#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <stdlib.h>

#include "bits.h"

/* Gives the contents of a bytes object. Python is used only through its stable ABI, and only while the GIL is held. So
 * a call must get all such pointers before it releases the GIL. */
#define BYTES(object) ((uint8_t *)PyBytes_AsString(object))
#define ANY_SIZE (-1) /* as the `size` of take(), accepts items of any length */

/* A batch of bytes objects, with pointers to their contents that can be used without the GIL. */
typedef struct {
    PyObject *owner; /* a tuple or list that keeps the objects alive, and that no other code can change */
    Py_ssize_t count;
    uint8_t **at; /* at[i] points to the contents of object i */
} Items;

/* Releases a batch. It is safe to call on a batch that is zeroed or already released. */
static inline void drop(Items *items) {
    Py_CLEAR(items->owner);
    free(items->at);
    items->at = NULL;
}

/* Initialises `items` with the sequence `owner`, whose reference it takes over, and allocates items->at without filling
 * it. `owner` may be NULL if creating it raised an exception. Returns 1, or 0 with an exception set. */
static inline int hold(Items *items, PyObject *owner) {
    *items = (Items){owner, owner ? PySequence_Size(owner) : 0, NULL};
    if (owner && !(items->at = calloc(items->count + 1, sizeof *items->at))) {
        PyErr_NoMemory();
        drop(items);
    }
    return items->at != NULL;
}

/* Fills `items` from a Python sequence, whose items must all be bytes objects of `size` bytes (or ANY_SIZE). Returns 1,
 * or 0 with an exception set. After success the caller must call drop(). */
static inline int take(Items *items, PyObject *sequence, Py_ssize_t size) {
    if (!hold(items, PySequence_Tuple(sequence))) return 0;
    for (Py_ssize_t i = 0; i < items->count; i++) {
        PyObject *item = PyTuple_GetItem(items->owner, i);
        if (!PyBytes_Check(item) || (size != ANY_SIZE && PyBytes_Size(item) != size)) {
            PyErr_Format(PyExc_ValueError, "item %zd is not bytes of the right size", i);
            return drop(items), 0;
        }
        items->at[i] = BYTES(item);
    }
    return 1;
}

/* Fills `items` with a new list of `count` uninitialised bytes objects of `size` bytes, into which the caller writes
 * its results. Returns 1, or 0 with an exception set. */
static inline int new_results(Items *items, Py_ssize_t count, Py_ssize_t size) {
    if (!hold(items, PyList_New(count))) return 0;
    for (Py_ssize_t i = 0; i < count; i++) {
        PyObject *item = PyBytes_FromStringAndSize(NULL, size);
        if (!item) return drop(items), 0;
        items->at[i] = BYTES(item);
        PyList_SetItem(items->owner, i, item);
    }
    return 1;
}

/* Frees the pointers of a batch made by new_results(), and returns its list as a new reference. Returns NULL if the
 * batch is still zeroed, which means that an earlier step failed and set an exception. */
static inline PyObject *finish_results(Items *results) {
    free(results->at);
    return results->owner;
}

/* Returns zeroed memory as calloc() does, or NULL with MemoryError set. The caller must free it. */
static inline void *allocate_zeros(size_t count, size_t size) {
    void *memory = calloc(count, size);
    if (!memory) PyErr_NoMemory();
    return memory;
}

/* Releases the first `count` of `buffers`, and returns `result` unchanged. */
static inline PyObject *released(PyObject *result, Py_buffer *buffers, int count) {
    while (count--) PyBuffer_Release(buffers + count);
    return result;
}

/* Raises the ValueError for arguments whose sizes are out of range or inconsistent, and returns NULL. */
static inline PyObject *misfit(void) {
    return PyErr_Format(PyExc_ValueError, "the sizes of the arguments do not agree");
}
