/* The kernel's Python face. reference.py documents each function and gives the same bits. */
#include "errors.h"

#include "cell_functions.h"
#include "id_functions.h"
#include "processor.h"
#include "row_functions.h"

static PyObject *vector_bits(PyObject *module, PyObject *args) {
    return PyLong_FromLong(usable_vector_bits());
}

#define FUNCTION(name) {#name, name, METH_VARARGS, NULL}
#define FAST_FUNCTION(name) {#name, (PyCFunction)(void (*)(void))name, METH_FASTCALL, NULL}
static PyMethodDef functions[] = {
    FUNCTION(public_hashes),     FUNCTION(keyed_hashes),    FAST_FUNCTION(keyed_hash),
    FAST_FUNCTION(cell_of_id),   FUNCTION(hashes_to_cells), FUNCTION(set_bits),
    FUNCTION(count_bits),        FUNCTION(sort_by_group),   FUNCTION(add_features),
    FUNCTION(distinct_by_shard), FUNCTION(rank_items),      FUNCTION(encode_levels),
    FUNCTION(decode_levels),     FUNCTION(vector_bits),     {NULL},
};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, MODULE_NAME, NULL, -1, functions};

static PyObject *import_from(const char *module_name, const char *name) {
    PyObject *module = PyImport_ImportModule(module_name);
    PyObject *value = module ? PyObject_GetAttrString(module, name) : NULL;
    Py_XDECREF(module);
    return value;
}

PyMODINIT_FUNC MODULE_INIT(void) {
    if (!(encode_id = import_from("dpsketch_beam.hashing.ids", "encode_id"))) return NULL;
    if (!(numpy_integer = import_from("numpy", "integer"))) return NULL;
    return PyModule_Create(&definition);
}
