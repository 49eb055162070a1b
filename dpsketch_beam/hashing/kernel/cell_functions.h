/* The Python functions on sets of cells. */
#pragma once
#include "cells.h"
#include "levels.h"
#include "errors.h"

static PyObject *set_bits(PyObject *module, PyObject *args) {
    enum { RUN = 2048 };
    Py_buffer bitmap, cells;
    if (!PyArg_ParseTuple(args, "w*y*", &bitmap, &cells)) return NULL;
    /* `outside` grows as needed. Room for every cell would make malloc map fresh pages each call.
     */
    size_t count = cells.len / 4, left = 0, room = 2 * RUN;
    uint32_t *outside = malloc(4 * room);
    Py_BEGIN_ALLOW_THREADS
    uint32_t first_open = first_open_cell(bitmap.buf, bitmap.len, count);
    for (size_t at = 0; outside && at < count; at += RUN) {
        left += set_bits_of(bitmap.buf, bitmap.len, first_open, (const uint32_t *)cells.buf + at,
                            count - at < RUN ? count - at : RUN, outside + left);
        if (left + RUN <= room) continue;
        uint32_t *larger = realloc(outside, 4 * (room *= 2));
        if (!larger) free(outside);
        outside = larger;
    }
    Py_END_ALLOW_THREADS
    PyBuffer_Release(&bitmap);
    PyBuffer_Release(&cells);
    if (!outside) return PyErr_NoMemory();
    PyObject *rest = PyBytes_FromStringAndSize((const char *)outside, 4 * left);
    free(outside);
    return rest;
}

static PyObject *count_bits(PyObject *module, PyObject *args) {
    Py_buffer bitmap;
    if (!PyArg_ParseTuple(args, "y*", &bitmap)) return NULL;
    size_t count = count_bits_of(bitmap.buf, bitmap.len);
    PyBuffer_Release(&bitmap);
    return PyLong_FromSize_t(count);
}

static int check_grid(uint32_t buckets, size_t levels) {
    return (buckets - 1 < MOST_BUCKETS && levels <= MOST_LEVELS) ||
           fail("the buckets or levels do not fit a grid");
}

/* Room for the marked buckets of any one level, and what is written past them. */
static uint32_t *allocate_marks(const uint32_t *counts, size_t levels, uint32_t buckets) {
    size_t most = 0;
    for (size_t level = 0; level < levels; level++) {
        size_t marked = coding_of(counts[level], buckets).marked;
        most = marked > most ? marked : most;
    }
    return malloc((most + 64) * sizeof(uint32_t));
}

/* Keeps the GIL, so that the set cannot change between the count and the coding. */
static PyObject *coded_levels(CellSet set, uint32_t buckets, uint32_t levels) {
    uint32_t counts[MOST_LEVELS];
    if (!check_grid(buckets, levels)) return NULL;
    if (!count_levels(set, buckets, levels, counts))
        return fail("the listed cells are out of order, or outside the grid"), NULL;
    while (levels && !counts[levels - 1]) levels--;
    size_t room = 8;
    for (size_t level = 0; level < levels; level++)
        room += most_coded_bytes(counts[level], buckets);
    uint32_t *marked = allocate_marks(counts, levels, buckets);
    uint8_t *out = calloc(room, 1);
    size_t used = marked && out ? write_levels(set, buckets, counts, levels, marked, out) : 0;
    PyObject *list = marked && out ? PyList_New(levels) : PyErr_NoMemory();
    for (size_t level = 0; list && level < levels; level++) {
        PyObject *count = PyLong_FromUnsignedLong(counts[level]);
        if (!count || PyList_SetItem(list, level, count)) Py_CLEAR(list);
    }
    PyObject *coded = list ? Py_BuildValue("Ny#", list, out, (Py_ssize_t)used) : NULL;
    free(marked);
    free(out);
    return coded;
}

static PyObject *encode_levels(PyObject *module, PyObject *args) {
    Py_buffer bitmap, listed;
    uint32_t buckets, levels;
    if (!PyArg_ParseTuple(args, "y*y*II", &bitmap, &listed, &buckets, &levels)) return NULL;
    CellSet set = {bitmap.buf, bitmap.len, listed.buf, listed.len / 4};
    PyObject *coded = coded_levels(set, buckets, levels);
    PyBuffer_Release(&bitmap);
    PyBuffer_Release(&listed);
    return coded;
}

static PyObject *decoded_levels(PyObject *list, Py_buffer data, uint32_t buckets, CellSet set) {
    uint32_t counts[MOST_LEVELS] = {0};
    size_t levels = PyList_GET_SIZE(list);
    if (!check_grid(buckets, levels)) return NULL;
    for (size_t level = 0; level < levels; level++) {
        unsigned long count = PyLong_AsUnsignedLong(PyList_GET_ITEM(list, level));
        if (PyErr_Occurred()) return NULL;
        if (count > buckets) return PyLong_FromLong(-1);
        counts[level] = (uint32_t)count;
    }
    uint32_t *marked = allocate_marks(counts, levels, buckets);
    if (!marked) return PyErr_NoMemory();
    int64_t listed = read_levels(data.buf, data.len, buckets, counts, levels, marked, set);
    free(marked);
    return PyLong_FromLongLong(listed);
}

static PyObject *decode_levels(PyObject *module, PyObject *args) {
    PyObject *counts;
    Py_buffer data, bitmap, listed;
    uint32_t buckets;
    if (!PyArg_ParseTuple(args, "O!y*Iw*w*", &PyList_Type, &counts, &data, &buckets, &bitmap,
                          &listed))
        return NULL;
    CellSet set = {bitmap.buf, bitmap.len, listed.buf, listed.len / 4};
    PyObject *length = decoded_levels(counts, data, buckets, set);
    PyBuffer_Release(&data);
    PyBuffer_Release(&bitmap);
    PyBuffer_Release(&listed);
    return length;
}
