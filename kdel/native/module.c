/* kdel.native._kernel: the hot loops. Each job has a header that adds its calls to the module. */
#include "align_calls.h"
#include "erasure_calls.h"
#include "hash_calls.h"
#include "ladder/calls.h"
#include "pool/calls.h"
#include "scramble_calls.h"
#include "sidecar/calls.h"
#include "soft/calls.h"
#include "splice_calls.h"

static int (*const JOBS[])(PyObject *) = {
    add_align, add_erasure, add_hashes, add_ladder, add_pool, add_scrambler, add_sidecar, add_soft, add_splice,
};

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_kernel", .m_size = -1};

PyMODINIT_FUNC PyInit__kernel(void) {
    PyObject *module = PyModule_Create(&definition);
    for (size_t i = 0; module && i < sizeof JOBS / sizeof *JOBS; i++)
        if (JOBS[i](module) < 0) Py_CLEAR(module);
#ifdef Py_GIL_DISABLED
    /* Tables are filled at import and a Kernel when it is made, and then only read. A call takes its items into a
     * tuple of bytes, which nothing can change, and writes only to memory of its own. */
    if (module && PyUnstable_Module_SetGIL(module, Py_MOD_GIL_NOT_USED) < 0) Py_CLEAR(module);
#endif
    return module;
}
