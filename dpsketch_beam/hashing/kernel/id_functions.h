/* The Python functions that hash ids. */
#pragma once
#include <math.h>

#include "cells.h"
#include "decimals.h"
#include "errors.h"
#include "murmur.h"
#include "siphash.h"

static PyObject *encode_id, *numpy_integer;

typedef struct {
    uint32_t seed;
    const uint8_t *keys; /* NULL for the public hash */
} Hasher;

static size_t words_per_id(Hasher hasher) { return hasher.keys ? 2 : 1; }

static void hash_block(Hasher hasher, const Block *block, uint64_t *hashes) {
    if (hasher.keys)
        siphash_block(block, hasher.keys, hashes);
    else
        murmur_block(block, hasher.seed, hashes);
}

static void hash_integers(Hasher hasher, const void *integers, size_t count, uint64_t *hashes) {
    if (hasher.keys)
        siphash_integers(integers, count, hasher.keys, hashes);
    else
        murmur_integers(integers, count, hasher.seed, hashes);
}

/* The block's first id, without the set-up of the vector loops. */
static void hash_first(Hasher hasher, const Block *block, uint64_t *hash) {
    if (hasher.keys)
        siphash_one(block, hasher.keys, hash);
    else
        *hash = murmur_one(block, hasher.seed);
}

/* Encodes the usual types. Returns 0, with no error set, for what encode_id must judge. */
static int put_usual_object(Block *block, int slot, PyObject *value) {
    if (PyUnicode_Check(value)) {
        Py_ssize_t length;
        const char *text = PyUnicode_AsUTF8AndSize(value, &length);
        if (text) return put_text(block, slot, (const uint8_t *)text, length), 1;
    } else if (PyBytes_Check(value)) {
        return put_text(block, slot, (uint8_t *)PyBytes_AS_STRING(value), PyBytes_GET_SIZE(value)),
               1;
    } else if (PyLong_CheckExact(value) ||
               PyObject_TypeCheck(value, (PyTypeObject *)numpy_integer)) {
        int overflow;
        long long number = PyLong_AsLongLongAndOverflow(value, &overflow);
        if (number != -1 || !(overflow || PyErr_Occurred()))
            return put_integer(block, slot, number), 1;
    } else if (PyFloat_Check(value)) {
        double number = PyFloat_AS_DOUBLE(value);
        if (fabs(number) < 0x1p53 && number == trunc(number))
            return put_integer(block, slot, (int64_t)number), 1;
    }
    PyErr_Clear();
    return 0;
}

/* Returns a reference that keeps the slot's text alive, or NULL with an error set. */
static PyObject *put_object(Block *block, int slot, PyObject *value) {
    Py_INCREF(value);
    if (put_usual_object(block, slot, value)) return value;
    PyObject *encoded = PyObject_CallOneArg(encode_id, value);
    Py_DECREF(value);
    if (!encoded || put_usual_object(block, slot, encoded)) return encoded;
    Py_DECREF(encoded);
    fail("encode_id gave neither an int64 nor bytes");
    return NULL;
}

static int hash_object(Hasher hasher, PyObject *value, uint64_t *hash) {
    Block block;
    PyObject *owner = put_object(&block, 0, value);
    if (!owner) return 0;
    hash_first(hasher, &block, hash);
    Py_DECREF(owner);
    return 1;
}

static int hash_list(Hasher hasher, PyObject *list, size_t count, uint64_t *hashes) {
    Block block;
    PyObject *owners[BLOCK];
    for (size_t at = 0; at < count; at += BLOCK) {
        int wanted = count - at < BLOCK ? (int)(count - at) : BLOCK;
        for (block.count = 0; block.count < wanted; block.count++) {
            PyObject *value = PyList_GetItem(list, at + block.count);
            if (!value || !(owners[block.count] = put_object(&block, block.count, value))) break;
        }
        if (block.count == wanted) hash_block(hasher, &block, hashes + at * words_per_id(hasher));
        for (int slot = 0; slot < block.count; slot++) Py_DECREF(owners[slot]);
        if (block.count < wanted) return 0;
    }
    return 1;
}

typedef struct {
    uint64_t shortest, longest;
} Lengths;

/* Copies the offsets of `count` texts from `row` on. One that goes back gives a vast length. */
static Lengths read_offsets(const Py_buffer *offsets, size_t row, size_t count,
                            uint64_t *restrict starts) {
    const uint8_t *bytes = (const uint8_t *)offsets->buf + offsets->itemsize * row;
    for (size_t line = 0; line < count * offsets->itemsize; line += 64)
        prefetch(bytes, line + 2 * BLOCK * offsets->itemsize);
    uint64_t shortest = UINT64_MAX, longest = 0;
    if (offsets->itemsize == 8)
        memcpy(starts, bytes, 8 * (count + 1));
    else
        for (size_t i = 0; i <= count; i++) starts[i] = load32(bytes + 4 * i);
    for (size_t i = 0; i < count; i++) {
        uint64_t length = starts[i + 1] - starts[i];
        shortest = length < shortest ? length : shortest;
        longest = length > longest ? length : longest;
    }
    return (Lengths){shortest, longest};
}

/* For texts that are mostly integers. The others are hashed again, one by one. */
static void hash_decimals(Hasher hasher, const uint8_t *bytes, const uint64_t *starts,
                          size_t longest, size_t count, uint64_t *hashes) {
    uint64_t numbers[BLOCK], faults[BLOCK];
    Block block;
    int any_text = parse_decimals(bytes, starts, longest, count, numbers, faults);
    hash_integers(hasher, numbers, count, hashes);
    for (size_t i = 0; any_text && i < count; i++) {
        if (!faults[i]) continue;
        put_text(&block, 0, bytes + starts[i], starts[i + 1] - starts[i]);
        hash_first(hasher, &block, hashes + i * words_per_id(hasher));
    }
}

/* For texts that are mostly not integers. Those that are, are hashed again, one by one. */
static void hash_uneven_texts(Hasher hasher, const uint8_t *bytes, const uint64_t *starts,
                              size_t longest, size_t count, uint64_t *hashes) {
    Block block;
    if (hasher.keys)
        siphash_uneven_texts(bytes, starts, longest, count, hasher.keys, hashes);
    else
        murmur_uneven_texts(bytes, starts, longest, count, hasher.seed, hashes);
    for (size_t i = 0; i < count; i++) {
        const uint8_t *text = bytes + starts[i];
        uint64_t number;
        prefetch(text, starts[count] - starts[0]);
        if (text[0] > '9' || !parse_decimal(text, starts[i + 1] - starts[i], &number)) continue;
        put_integer(&block, 0, number);
        hash_first(hasher, &block, hashes + i * words_per_id(hasher));
    }
}

/* Needs no GIL. Returns 0 if an offset points outside the text. A block's first text only picks
   the fastest way: each way gives the right hash for every text. */
static int hash_texts(Hasher hasher, const Py_buffer offsets, const Py_buffer text, size_t count,
                      uint64_t *hashes) {
    Block block;
    const uint8_t *bytes = text.buf ? text.buf : (const void *)"";
    uint64_t starts[BLOCK + 1], end = text.len, number;
    for (size_t at = 0; at < count; at += BLOCK) {
        int size = block.count = count - at < BLOCK ? (int)(count - at) : BLOCK;
        Lengths lengths = read_offsets(&offsets, at, size, starts);
        uint64_t longest = lengths.longest, *out = hashes + at * words_per_id(hasher);
        if (longest > end || starts[0] > end || starts[size] > end) return 0;
        const uint8_t *first = bytes + starts[0];
        int decimal = parse_decimal(first, starts[1] - starts[0], &number);
        if (decimal && lengths.shortest && longest <= LONGEST_DECIMAL &&
            starts[1] >= DECIMAL_REACH) {
            for (size_t line = 0, span = starts[size] - starts[0]; line < span; line += 64)
                prefetch(first, span + line);
            hash_decimals(hasher, bytes, starts, longest, size, out);
        } else if (longest >= LONG_TEXT && lengths.shortest == longest) {
            if (hasher.keys)
                siphash_even_texts(first, longest, size, hasher.keys, out);
            else if (longest == 16 && size == BLOCK)
                murmur_sixteens(first, hasher.seed, out);
            else
                murmur_even_texts(first, longest, size, hasher.seed, out);
        } else if (!decimal && longest <= LONGEST_IN_LANES && starts[size] + longest + 16 <= end) {
            hash_uneven_texts(hasher, bytes, starts, longest, size, out);
        } else {
            for (int slot = 0; slot < size; slot++)
                put_text(&block, slot, bytes + starts[slot], starts[slot + 1] - starts[slot]);
            hash_block(hasher, &block, out);
        }
    }
    return 1;
}

static int hash_text_column(Hasher hasher, PyObject *column, size_t count, uint64_t *hashes) {
    Py_buffer offsets, text;
    if (!PyArg_ParseTuple(column, "y*y*", &offsets, &text)) return 0;
    int ok = (offsets.itemsize == 4 || offsets.itemsize == 8) &&
             (size_t)offsets.len == (count + 1) * offsets.itemsize;
    Py_BEGIN_ALLOW_THREADS
    ok = ok && hash_texts(hasher, offsets, text, count, hashes);
    Py_END_ALLOW_THREADS
    PyBuffer_Release(&offsets);
    PyBuffer_Release(&text);
    return ok || fail("the offsets of an Arrow text array do not fit its bytes");
}

static int hash_integer_column(Hasher hasher, PyObject *column, size_t count, uint64_t *hashes) {
    Py_buffer integers;
    if (PyObject_GetBuffer(column, &integers, PyBUF_SIMPLE)) return 0;
    int ok = (size_t)integers.len == 8 * count;
    Py_BEGIN_ALLOW_THREADS
    if (ok) hash_integers(hasher, integers.buf, count, hashes);
    Py_END_ALLOW_THREADS
    PyBuffer_Release(&integers);
    return ok || fail("the output does not match the column's length");
}

/* Releases `out`. */
static PyObject *hash_column(Hasher hasher, PyObject *column, Py_buffer *out) {
    size_t count = out->len / (8 * words_per_id(hasher));
    int ok = PyList_Check(column)    ? hash_list(hasher, column, count, out->buf)
             : PyTuple_Check(column) ? hash_text_column(hasher, column, count, out->buf)
                                     : hash_integer_column(hasher, column, count, out->buf);
    PyBuffer_Release(out);
    return ok ? Py_NewRef(Py_None) : NULL;
}

static int read_keys(PyObject *keys, void *hasher) {
    if (!PyBytes_Check(keys) || PyBytes_GET_SIZE(keys) != KEY_PAIR_BYTES)
        return fail("a key pair is 32 bytes");
    ((Hasher *)hasher)->keys = (const uint8_t *)PyBytes_AS_STRING(keys);
    return 1;
}

static int check_levels(uint32_t levels) { return levels - 1 < 32 || fail("levels is 1 to 32"); }

static PyObject *public_hashes(PyObject *module, PyObject *args) {
    Hasher hasher = {0};
    PyObject *column;
    Py_buffer out;
    if (!PyArg_ParseTuple(args, "OIw*", &column, &hasher.seed, &out)) return NULL;
    return hash_column(hasher, column, &out);
}

static PyObject *keyed_hashes(PyObject *module, PyObject *args) {
    Hasher hasher = {0};
    PyObject *column;
    Py_buffer out;
    if (!PyArg_ParseTuple(args, "OO&w*", &column, read_keys, &hasher, &out)) return NULL;
    return hash_column(hasher, column, &out);
}

/* This and cell_of_id are called for each element, so they skip the parsing of a tuple. */
static PyObject *keyed_hash(PyObject *module, PyObject *const *args, Py_ssize_t count) {
    Hasher hasher = {0};
    uint64_t hash[2];
    if (!(count == 2 || fail("keyed_hash takes 2 arguments")) || !read_keys(args[1], &hasher) ||
        !hash_object(hasher, args[0], hash))
        return NULL;
    return Py_BuildValue("KK", (unsigned long long)hash[0], (unsigned long long)hash[1]);
}

static PyObject *cell_of_id(PyObject *module, PyObject *const *args, Py_ssize_t count) {
    uint32_t settings[3];
    uint64_t hash;
    if (count != 4) return fail("cell_of_id takes 4 arguments"), NULL;
    for (int i = 0; i < 3; i++) settings[i] = (uint32_t)PyLong_AsUnsignedLongMask(args[i + 1]);
    Hasher hasher = {.seed = settings[0]};
    uint32_t buckets = settings[1], levels = settings[2];
    if (PyErr_Occurred() || !check_levels(levels) || !hash_object(hasher, args[0], &hash))
        return NULL;
    return PyLong_FromUnsignedLong(cell_of_hash(hash, buckets, levels));
}

static PyObject *hashes_to_cells(PyObject *module, PyObject *args) {
    Py_buffer hashes, out;
    uint32_t buckets, levels;
    if (!PyArg_ParseTuple(args, "y*IIw*", &hashes, &buckets, &levels, &out)) return NULL;
    int ok = check_levels(levels) && (hashes.len == 2 * out.len || fail("lengths differ"));
    Py_BEGIN_ALLOW_THREADS
    if (ok) cells_of_hashes(hashes.buf, hashes.len / 8, buckets, levels, out.buf);
    Py_END_ALLOW_THREADS
    PyBuffer_Release(&hashes);
    PyBuffer_Release(&out);
    return ok ? Py_NewRef(Py_None) : NULL;
}
