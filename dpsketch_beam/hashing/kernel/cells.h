/* From hashes to KOR cells, and from rows to groups. */
#pragma once
#include "block.h"

/* As leading_zeros, by a float's exponent, for processors whose vectors cannot count them. */
static inline uint32_t leading_zeros_in_lanes(uint32_t word) {
#if defined(__AVX512CD__) || defined(__aarch64__)
    return leading_zeros(word);
#else
    /* With the second bit clear, rounding cannot carry. A set sign bit gives less than 0. */
    float real = (float)(int32_t)(word & ~(word >> 1));
    memcpy(&word, &real, 4);
    int32_t zeros = 158 - (int32_t)(word >> 23);
    return zeros < 0 ? 0 : zeros;
#endif
}

/* The low half picks the level (the last takes all deeper ones), the high half the bucket. */
static inline uint32_t cell_of_hash(uint64_t hash, uint32_t buckets, uint32_t levels) {
    uint32_t level = leading_zeros_in_lanes((uint32_t)hash | 1u << (32 - levels));
    return level * buckets + (uint32_t)((hash >> 32) * buckets >> 32);
}

static void cells_of_hashes(const uint64_t *restrict hashes, size_t count, uint32_t buckets,
                            uint32_t levels, uint32_t *restrict cells) {
    for (size_t i = 0; i < count; i++) cells[i] = cell_of_hash(hashes[i], buckets, levels);
}

/* Copies the cells from `least` up, and returns their number. `kept` has room for all. */
static size_t cells_from(uint32_t least, const uint32_t *cells, size_t count, uint32_t *kept) {
    size_t found = 0, i = 0;
#ifdef __AVX512F__
    for (; i + 16 <= count; i += 16) {
        __m512i sixteen = _mm512_loadu_si512(cells + i);
        __mmask16 keep = _mm512_cmpge_epu32_mask(sixteen, _mm512_set1_epi32((int)least));
        _mm512_storeu_si512(kept + found, _mm512_maskz_compress_epi32(keep, sixteen));
        found += ones_in(keep);
    }
#endif
    for (; i < count; i++) {
        uint32_t cell = kept[found] = cells[i];
        found += cell >= least;
    }
    return found;
}

/* Once a sketch's first levels are full, most ids fall in them and can change nothing. This is the
   first cell after them, or 0 if it would not pay to skip them for `count` cells. */
static uint32_t first_open_cell(const uint8_t *bitmap, size_t size, size_t count) {
    size_t full = 0;
    while (full + 8 <= size && full < 2 * count && load64(bitmap + full) == UINT64_MAX) full += 8;
    return full >= size / 8 && full <= UINT32_MAX / 8 ? 8 * (uint32_t)full : 0;
}

/* Copies the cells that lie past the bitmap to `outside`, and returns their number. */
static size_t set_bits_of(uint8_t *bitmap, size_t size, uint32_t first_open, const uint32_t *cells,
                          size_t count, uint32_t *outside) {
    size_t left = 0;
    if (first_open) {
        count = cells_from(first_open, cells, count, outside);
        cells = outside;
    }
    for (size_t i = 0; i < count; i++) {
        uint32_t cell = cells[i];
        if (cell >> 3 < size)
            bitmap[cell >> 3] |= (uint8_t)(1 << (cell & 7));
        else
            outside[left++] = cell;
    }
    return left;
}

static size_t count_bits_of(const uint8_t *bitmap, size_t size) {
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
