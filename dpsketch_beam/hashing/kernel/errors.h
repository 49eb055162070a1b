/* Python's own header, which must come before all others, and the one way to refuse a call. */
#pragma once
#define PY_SSIZE_T_CLEAN
#include <Python.h>

static int fail(const char *message) {
    PyErr_SetString(PyExc_ValueError, message);
    return 0;
}
