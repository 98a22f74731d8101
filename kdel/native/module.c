/* The entry point of the extension module kdel.native._kernel, which holds kdel's hot loops.
 *
 * Each family of functions has its own .c file, whose add_* function registers the family with the module. This file
 * has no Python reference; kdel/native/__init__.py loads the module and chooses between it and the references. */
#include "calls.h"

/* Adds one family's functions to `module`. Returns a negative value, with a Python exception set, if that fails. */
typedef int AddCalls(PyObject *module);
AddCalls add_align, add_bisect, add_erasure, add_hashes, add_ladder, add_pool, add_sidecar, add_soft, add_splice;

/* add_hashes must come before add_ladder, which reads the `has_sha` flag that add_hashes sets. */
static AddCalls *const CALL_FAMILIES[] = {
    add_align, add_bisect, add_erasure, add_hashes, add_ladder, add_pool, add_sidecar, add_soft, add_splice,
};

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_kernel", .m_size = -1};

/* Creates the module and registers every family. Returns NULL, with an exception set, if that fails. */
PyMODINIT_FUNC PyInit__kernel(void) {
    PyObject *module = PyModule_Create(&definition);
    for (size_t i = 0; module && i < sizeof CALL_FAMILIES / sizeof *CALL_FAMILIES; i++)
        if (CALL_FAMILIES[i](module) < 0) Py_CLEAR(module);
#ifdef Py_GIL_DISABLED
    /* Declare that the module does not need the GIL. Its tables are filled at import, and those of a Kernel when it is
     * created; afterwards they are only read. The exceptions are the tables that make_planes and logs_of build on first
     * use and publish atomically once complete. A call copies its list of inputs into a tuple of bytes objects, which
     * nothing can change, and writes only to its own memory. */
    if (module && PyUnstable_Module_SetGIL(module, Py_MOD_GIL_NOT_USED) < 0) Py_CLEAR(module);
#endif
    return module;
}
