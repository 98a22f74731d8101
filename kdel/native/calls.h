/* What every call from Python needs. The files named calls.h and *_calls.h check every value and length that comes
 * from Python; the other headers trust them. A call takes a batch, and works through it without the GIL. */
#pragma once

#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "bits.h"

#define BYTES(object) ((uint8_t *)PyBytes_AS_STRING(object))
#define ITEM(tuple, i) BYTES(PyTuple_GET_ITEM(tuple, i))
#define RESULT(list, i) BYTES(PyList_GET_ITEM(list, i))

/* A tuple of the items, which keeps them alive while the GIL is released. All must be `size` bytes long. */
static PyObject *checked_items(PyObject *sequence, Py_ssize_t size) {
    PyObject *items = PySequence_Tuple(sequence);
    for (Py_ssize_t i = 0; items && i < PyTuple_GET_SIZE(items); i++) {
        PyObject *item = PyTuple_GET_ITEM(items, i);
        if (PyBytes_Check(item) && PyBytes_GET_SIZE(item) == size) continue;
        PyErr_Format(PyExc_ValueError, "item %zd is not %zd bytes", i, size);
        Py_CLEAR(items);
    }
    return items;
}

static PyObject *blank_list(Py_ssize_t count, Py_ssize_t size) {
    PyObject *list = PyList_New(count);
    for (Py_ssize_t i = 0; list && i < count; i++) {
        PyObject *item = PyBytes_FromStringAndSize(NULL, size);
        if (item) PyList_SET_ITEM(list, i, item);
        else Py_CLEAR(list);
    }
    return list;
}

static PyObject *released(PyObject *result, Py_buffer *buffers, int count) {
    while (count--) PyBuffer_Release(buffers + count);
    return result;
}

static PyObject *misfit(void) { return PyErr_Format(PyExc_ValueError, "the sizes of the arguments do not agree"); }
