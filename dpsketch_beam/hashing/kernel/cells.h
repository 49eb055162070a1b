/* From hashes to KOR cells, and from rows to groups. */
#pragma once
#include "block.h"

/* The low half picks the level (the last takes all deeper ones), the high half the bucket. */
static inline uint32_t cell_of_hash(uint64_t hash, uint32_t buckets, uint32_t levels) {
    uint32_t level = leading_zeros((uint32_t)hash | 1u << (32 - levels));
    return level * buckets + (uint32_t)((hash >> 32) * buckets >> 32);
}

VECTORIZED static void cells_of_hashes(const uint64_t *restrict hashes, size_t count,
                                       uint32_t buckets, uint32_t levels,
                                       uint32_t *restrict cells) {
    for (size_t i = 0; i < count; i++) cells[i] = cell_of_hash(hashes[i], buckets, levels);
}

/* Copies the cells that lie past the bitmap to `outside`, and returns their number. */
VECTORIZED static size_t set_bits_of(uint8_t *bitmap, size_t size, const uint32_t *cells,
                                     size_t count, uint32_t *outside) {
    size_t left = 0;
    for (size_t i = 0; i < count; i++) {
        uint32_t cell = cells[i];
        if (cell >> 3 < size)
            bitmap[cell >> 3] |= (uint8_t)(1 << (cell & 7));
        else
            outside[left++] = cell;
    }
    return left;
}

VECTORIZED static size_t count_bits_of(const uint8_t *bitmap, size_t size) {
    size_t count = 0, at = 0;
    for (; at + 8 <= size; at += 8) count += ones_in(load64(bitmap + at));
    return count + ones_in(load_short(bitmap + at, size - at));
}

/* A stable counting sort of rows of `width` bytes. Returns 0 if a code is not below `groups`. */
static int sort_rows(const uint32_t *codes, size_t count, const uint8_t *rows, size_t width,
                     int64_t *ends, size_t groups, uint8_t *sorted) {
    memset(ends, 0, groups * sizeof *ends);
    for (size_t i = 0; i < count; i++) {
        uint32_t code = codes[i];
        if (code >= groups) return 0;
        ends[code]++;
    }
    for (int64_t group = 0, start = 0; (size_t)group < groups; group++) {
        int64_t size = ends[group];
        ends[group] = start;
        start += size;
    }
    for (size_t i = 0; i < count; i++) {
        uint8_t *place = sorted + width * ends[codes[i]]++;
        /* A copy of a known length is a single move. */
        if (width == 4)
            memcpy(place, rows + 4 * i, 4);
        else if (width == 8)
            memcpy(place, rows + 8 * i, 8);
        else
            memcpy(place, rows + width * i, width);
    }
    return 1;
}
