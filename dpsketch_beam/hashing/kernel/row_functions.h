/* The Python functions on rows of hashes. */
#pragma once
#include "cells.h"
#include "errors.h"
#include "ranks.h"
#include "sjlt.h"

static PyObject *sort_by_group(PyObject *module, PyObject *args) {
    Py_buffer codes, rows, ends, out;
    int ok;
    if (!PyArg_ParseTuple(args, "y*y*w*w*", &codes, &rows, &ends, &out)) return NULL;
    size_t count = codes.len / 4, width = count ? rows.len / count : 0;
    Py_BEGIN_ALLOW_THREADS
    ok = out.len == rows.len && width * count == (size_t)rows.len &&
         sort_rows(codes.buf, count, rows.buf, width, ends.buf, ends.len / 8, out.buf);
    Py_END_ALLOW_THREADS
    PyBuffer_Release(&codes);
    PyBuffer_Release(&rows);
    PyBuffer_Release(&ends);
    PyBuffer_Release(&out);
    return ok || fail("lengths differ, or a code names no group") ? Py_NewRef(Py_None) : NULL;
}

static PyObject *distinct_by_shard(PyObject *module, PyObject *args) {
    Py_buffer records, ends, out;
    if (!PyArg_ParseTuple(args, "y*w*w*", &records, &ends, &out)) return NULL;
    size_t width = records.itemsize, count = width ? records.len / width : 0, shards = ends.len / 8;
    int ok = width % 4 == 0 && width >= 16 && width <= 64 && out.len == records.len &&
             count <= MOST_ROWS && shards - 1 < MOST_SHARDS,
        done;
    Py_BEGIN_ALLOW_THREADS
    done = ok && distinct_records(records.buf, count, width, ends.buf, shards, out.buf);
    Py_END_ALLOW_THREADS
    PyBuffer_Release(&records);
    PyBuffer_Release(&ends);
    PyBuffer_Release(&out);
    if (!ok) return fail("the records, shards and output do not fit each other"), NULL;
    return done ? Py_NewRef(Py_None) : PyErr_NoMemory();
}

static PyObject *rank_items(PyObject *module, PyObject *args) {
    Py_buffer who, scopes, items, lots, ranks;
    if (!PyArg_ParseTuple(args, "y*y*y*y*w*", &who, &scopes, &items, &lots, &ranks)) return NULL;
    Py_ssize_t count = ranks.len / 4;
    int ok = who.len == 16 * count && scopes.len == 4 * count && items.len == 4 * count &&
             lots.len == 8 * count && count <= MOST_ROWS,
        done;
    Py_BEGIN_ALLOW_THREADS
    done = ok && rank_rows(who.buf, scopes.buf, items.buf, lots.buf, count, ranks.buf);
    Py_END_ALLOW_THREADS
    PyBuffer_Release(&who);
    PyBuffer_Release(&scopes);
    PyBuffer_Release(&items);
    PyBuffer_Release(&lots);
    PyBuffer_Release(&ranks);
    if (!ok) return fail("the columns' lengths do not match"), NULL;
    return done ? Py_NewRef(Py_None) : PyErr_NoMemory();
}

static PyObject *add_features(PyObject *module, PyObject *args) {
    Py_buffer hashes, amounts, cells;
    uint32_t sparsity;
    if (!PyArg_ParseTuple(args, "y*y*Iw*", &hashes, &amounts, &sparsity, &cells)) return NULL;
    uint32_t width = sparsity ? (uint32_t)(cells.len / 8) / sparsity : 0;
    int ok = width && hashes.len == amounts.len, fits;
    Py_BEGIN_ALLOW_THREADS
    fits =
        ok && add_features_to(hashes.buf, amounts.buf, hashes.len / 8, sparsity, width, cells.buf);
    Py_END_ALLOW_THREADS
    PyBuffer_Release(&hashes);
    PyBuffer_Release(&amounts);
    PyBuffer_Release(&cells);
    return ok || fail("lengths differ, or a block has no cell") ? PyBool_FromLong(fits) : NULL;
}
