/* Work on the rows of each id. Rows are first dealt into parts by the id's hash, so that each
   part's hash table fits in the cache. */
#pragma once
#include <stdlib.h>
#ifdef __linux__
#include <sys/mman.h>
#endif

#include "block.h"

#define PARTS 512
#define MOST_SHARDS 65536
#define MOST_ROWS INT32_MAX

/* Fresh small pages would cost more to map than the work that is done in them. */
static void *allocate_large(size_t size) {
    void *memory = malloc(size + 1);
#ifdef MADV_HUGEPAGE
    uintptr_t skipped = -(uintptr_t)memory % 4096;
    if (memory && size >= 1 << 22) madvise((char *)memory + skipped, size - skipped, MADV_HUGEPAGE);
#endif
    return memory;
}

static inline size_t part_of(uint64_t word, size_t parts) { return (word >> 32) * parts >> 32; }

/* Turns sizes into starts, and returns the largest size. */
static size_t sizes_to_starts(uint32_t *sizes, size_t count) {
    uint32_t largest = 0, start = 0;
    for (size_t i = 0; i < count; i++) {
        uint32_t size = sizes[i];
        largest = size > largest ? size : largest;
        sizes[i] = start;
        start += size;
    }
    return largest;
}

/* A table has 2 to this many slots. A sparse one mispredicts less, while it fits in the cache. */
static int table_bits(size_t rows) {
    int bits = 1;
    while ((1ull << bits) < rows * (rows < 1 << 15 ? 4ull : 2ull)) bits++;
    return bits;
}

/* The top bits of the result depend on every bit of both. */
static inline uint64_t mix(uint64_t hash, uint64_t word) {
    return (rotate(hash, 32) ^ word) * 0x9e3779b97f4a7c15ull;
}

/* The record's bytes from `at`: eight, or the last four. */
ALWAYS_INLINE uint64_t word_at(const uint8_t *record, size_t at, size_t width) {
    return at + 8 <= width ? load64(record + at) : load32(record + at);
}

/* Moves the first of each kind among `count` records to `kept`, which is not after them. */
ALWAYS_INLINE size_t keep_distinct(const uint8_t *records, size_t count, size_t width,
                                   uint32_t *table, uint8_t *kept) {
    int bits = table_bits(count);
    size_t mask = ((size_t)1 << bits) - 1;
    uint32_t found = 0;
    memset(table, 0, (mask + 1) * sizeof *table);
    for (const uint8_t *record = records; count--; record += width) {
        uint64_t hash = 0;
        prefetch(record, 1024);
        for (size_t at = 0; at < width; at += 8) hash = mix(hash, word_at(record, at, width));
        size_t slot = hash >> (64 - bits);
        for (; table[slot]; slot = (slot + 1) & mask) {
            const uint8_t *other = kept + width * (table[slot] - 1);
            uint64_t differ = 0;
            for (size_t at = 0; at < width; at += 8)
                differ |= word_at(record, at, width) ^ word_at(other, at, width);
            if (!differ) break;
        }
        if (table[slot]) continue;
        uint8_t copy[64];
        memcpy(copy, record, width);
        memcpy(kept + width * found, copy, width);
        table[slot] = ++found;
    }
    return found;
}

ALWAYS_INLINE int distinct_of_width(const uint8_t *records, size_t count, size_t width,
                                    int64_t *ends, size_t shards, uint8_t *out) {
    size_t each = shards < PARTS ? PARTS / shards : 1, parts = each * shards, kept = 0;
    uint32_t *places = calloc(parts, sizeof *places);
    if (!places) return 0;
    for (size_t i = 0; i < count; i++) places[part_of(load64(records + width * i), parts)]++;
    uint32_t *table = malloc(2 * sizeof *table << table_bits(sizes_to_starts(places, parts)));
    for (size_t i = 0; table && i < count; i++) {
        uint8_t *place = out + width * places[part_of(load64(records + width * i), parts)]++;
        prefetch(place, 128);
        memcpy(place, records + width * i, width);
    }
    for (size_t part = 0, start = 0; table && part < parts; start = places[part++]) {
        kept += keep_distinct(out + width * start, places[part] - start, width, table,
                              out + width * kept);
        ends[part / each] = kept;
    }
    int ok = table != NULL;
    free(places);
    free(table);
    return ok;
}

/* Returns 0 if memory ran out. Each width has its own code, where a copy is a few moves. */
static int distinct_records(const uint8_t *records, size_t count, size_t width, int64_t *ends,
                            size_t shards, uint8_t *out) {
#define WIDTH(known) \
    if (width == known) return distinct_of_width(records, count, known, ends, shards, out)
    WIDTH(16);
    WIDTH(20);
    WIDTH(24);
    WIDTH(28);
    WIDTH(32);
    WIDTH(36);
    WIDTH(40);
    WIDTH(44);
    WIDTH(48);
    WIDTH(52);
    WIDTH(56);
    WIDTH(60);
    WIDTH(64);
#undef WIDTH
    return 0;
}
