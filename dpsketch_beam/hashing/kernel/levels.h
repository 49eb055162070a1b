/* A set of cells to and from bytes, each level coded for its own density. sketch.proto gives the
   format. In memory the set is a bitmap of its first cells and an ascending list of the others. */
#pragma once
#include "block.h"

#define MOST_LEVELS 32
#define MOST_BUCKETS (1 << 20)

typedef struct {
    uint8_t *bitmap;
    size_t bitmap_bytes;
    uint32_t *listed;
    size_t listed_count;
} CellSet;

/* How a level is coded. It follows from the number of set cells alone. */
typedef struct {
    uint32_t marked; /* the set cells, or the clear ones where those are fewer */
    int inverted;
    int shift; /* the low bits of each gap; 0 for a plain bitmap */
} Coding;

static Coding coding_of(uint32_t count, uint32_t buckets) {
    Coding coding = {2 * count > buckets ? buckets - count : count, 2 * count > buckets, 0};
    if (coding.marked) coding.shift = 31 - leading_zeros((buckets - coding.marked) / coding.marked);
    return coding;
}

/* The gaps add up to under 2^(shift + 1) a marked cell, so their unary parts average under 3 bits.
 */
static size_t most_coded_bytes(uint32_t count, uint32_t buckets) {
    Coding coding = coding_of(count, buckets);
    return (size_t)coding.marked * (coding.shift + 3) / 8 + 1;
}

static inline uint64_t low_bits(uint64_t word, size_t count) {
    return count < 64 ? word & ((1ull << count) - 1) : word;
}

/* Words are read this many bits at a time, so that one load serves from any bit of a byte. */
#define STEP 56

/* Up to STEP bits from `bit` on, but none from `end` on. Past the bytes all are 0. */
static inline uint64_t bits_at(const uint8_t *bytes, size_t size, size_t bit, size_t end) {
    size_t at = bit / 8;
    uint64_t word = at + 8 <= size ? load64(bytes + at)
                    : at < size    ? load_short(bytes + at, size - at)
                                   : 0;
    return low_bits(word >> bit % 8, end - bit < STEP ? end - bit : STEP);
}

/* XORs up to STEP bits into the bytes from `bit` on. Those past the bytes are left out. */
static inline void flip_bits_at(uint8_t *bytes, size_t size, size_t bit, uint64_t word) {
    size_t at = bit / 8;
    word <<= bit % 8;
    if (at + 8 <= size) {
        word ^= load64(bytes + at);
        memcpy(bytes + at, &word, 8);
    } else {
        for (; at < size; at++, word >>= 8) bytes[at] ^= (uint8_t)word;
    }
}

static inline void flip_bit(uint8_t *bytes, size_t bit) {
    bytes[bit / 8] ^= (uint8_t)(1 << bit % 8);
}

/* Writes `base` plus the place of each set bit, and up to 8 entries of no meaning after them.
   Going on past the last bit costs less than a branch on each. */
ALWAYS_INLINE size_t list_word(uint64_t word, uint32_t base, uint32_t *places) {
    size_t count = ones_in(word), at = 0;
    do {
        for (int i = 0; i < 8; i++, word &= word - 1)
            places[at + i] = base + trailing_zeros(word | 1ull << 63);
    } while ((at += 8) < count);
    return count;
}

/* Returns 0 unless the list ascends, and lies between the bitmap and the grid's end. */
static int count_levels(CellSet set, uint32_t buckets, uint32_t levels, uint32_t *counts) {
    size_t covered = 8 * set.bitmap_bytes, at = 0;
    for (size_t level = 0, least = covered; level < levels; level++) {
        size_t end = (level + 1) * buckets, count = 0;
        for (size_t bit = level * buckets; bit < end && bit < covered; bit += STEP)
            count += ones_in(bits_at(set.bitmap, set.bitmap_bytes, bit, end));
        for (; at < set.listed_count && set.listed[at] < end; count++) {
            if (set.listed[at] < least) return 0;
            least = set.listed[at++] + 1;
        }
        counts[level] = (uint32_t)count;
    }
    return at == set.listed_count;
}

/* Codes ascending buckets into zeroed bytes with 8 to spare, and returns the bytes used. */
ALWAYS_INLINE size_t write_gaps(const uint32_t *marked, size_t count, int shift, uint8_t *out) {
    uint64_t word = 0;
    size_t bit = 0;
    uint32_t next = 0, mask = (1u << shift) - 1;
    for (size_t i = 0; i < count; next = marked[i++] + 1) {
        word |= (uint64_t)((marked[i] - next) & mask) << bit % 8;
        memcpy(out + bit / 8, &word, 8);
        word >>= (bit % 8 + shift) & ~7u;
        bit += shift;
    }
    /* The word in hand is stored whole each time, which is faster than to change single bytes. */
    size_t held = bit / 64;
    word = load64(out + 8 * held), next = 0;
    for (size_t i = 0; i < count; next = marked[i++] + 1, bit++) {
        bit += (marked[i] - next) >> shift;
        word = (word & all_if(bit / 64 == held)) | 1ull << bit % 64;
        memcpy(out + 8 * (held = bit / 64), &word, 8);
    }
    return (bit + 7) / 8;
}

/* `out` is zeroed, with room for each level's most_coded_bytes and 8 more. `marked` has room for 8
   more than any level marks. Returns the bytes used. */
static size_t write_levels(CellSet set, uint32_t buckets, const uint32_t *counts, uint32_t levels,
                           uint32_t *marked, uint8_t *out) {
    size_t used = 0, covered = 8 * set.bitmap_bytes;
    for (size_t level = 0, at = 0; level < levels; level++) {
        Coding coding = coding_of(counts[level], buckets);
        size_t start = level * buckets, end = start + buckets, found = 0;
        if (coding.inverted || (coding.marked && !coding.shift)) {
            for (size_t bit = start; bit < end; bit += STEP) {
                uint64_t word = bits_at(set.bitmap, set.bitmap_bytes, bit, end);
                size_t width = end - bit < STEP ? end - bit : STEP;
                for (; at < set.listed_count && set.listed[at] < bit + width; at++)
                    word |= 1ull << (set.listed[at] - bit);
                if (coding.shift)
                    found += list_word(low_bits(~word, width), bit - start, marked + found);
                else if (coding.marked)
                    memcpy(out + used + (bit - start) / 8, &word, 8);
            }
        } else {
            for (size_t bit = start; bit < end && bit < covered; bit += STEP)
                found += list_word(bits_at(set.bitmap, set.bitmap_bytes, bit, end), bit - start,
                                   marked + found);
            while (found < coding.marked) marked[found++] = set.listed[at++] - (uint32_t)start;
        }
        if (coding.shift)
            used += write_gaps(marked, found, coding.shift, out + used);
        else if (coding.marked)
            used += (buckets + 7) / 8;
    }
    return used;
}

/* Reads a level's marked buckets, with 64 entries to spare. Returns the bytes used, or 0 if they
   are not a level's. */
ALWAYS_INLINE size_t read_gaps(const uint8_t *data, size_t size, Coding coding, uint32_t buckets,
                               uint32_t *marked) {
    size_t unary = (size_t)coding.marked * coding.shift, found = 0;
    size_t end = unary + 3 * (size_t)coding.marked;
    for (size_t bit = unary; bit < end && found < coding.marked; bit += STEP)
        found += list_word(bits_at(data, size, bit, end), bit - unary, marked + found);
    if (found < coding.marked) return 0;
    size_t after = unary + marked[coding.marked - 1] + 1, used = (after + 7) / 8;
    uint64_t lows = 0, bucket = 0;
    for (size_t i = 0, bit = 0; i < coding.marked; i++, bit += coding.shift) {
        lows += bits_at(data, size, bit, bit + coding.shift);
        bucket = ((uint64_t)(marked[i] - i) << coding.shift) + lows + i;
        marked[i] = (uint32_t)bucket;
    }
    return bucket < buckets && !bits_at(data, size, after, 8 * used) ? used : 0;
}

/* Fills a zeroed bitmap and a list. Each level that is over a third full must lie in the bitmap.
   Returns the length of the list, or -1 if the bytes do not match the counts. */
static int64_t read_levels(const uint8_t *data, size_t size, uint32_t buckets,
                           const uint32_t *counts, uint32_t levels, uint32_t *marked, CellSet set) {
    size_t listed = 0, covered = 8 * set.bitmap_bytes;
    for (size_t level = 0; level < levels; level++) {
        Coding coding = coding_of(counts[level], buckets);
        size_t start = level * buckets, used = 0, ones = 0;
        if (3 * counts[level] > buckets && start + buckets > covered) return -1;
        if (coding.marked && !coding.shift) {
            if ((used = (buckets + 7) / 8) > size || bits_at(data, size, buckets, 8 * used))
                return -1;
            for (size_t bit = 0; bit < buckets; bit += STEP) {
                uint64_t word = bits_at(data, size, bit, buckets);
                flip_bits_at(set.bitmap, set.bitmap_bytes, start + bit, word);
                ones += ones_in(word);
            }
            if (ones != counts[level]) return -1;
        } else {
            if (coding.marked && !(used = read_gaps(data, size, coding, buckets, marked)))
                return -1;
            for (size_t bit = 0; coding.inverted && bit < buckets; bit += STEP)
                flip_bits_at(set.bitmap, set.bitmap_bytes, start + bit,
                             low_bits((1ull << STEP) - 1, buckets - bit));
            size_t i = 0;
            for (; i < coding.marked && start + marked[i] < covered; i++)
                flip_bit(set.bitmap, start + marked[i]);
            if (coding.marked - i > set.listed_count - listed) return -1;
            for (; i < coding.marked; i++) set.listed[listed++] = (uint32_t)start + marked[i];
        }
        data += used, size -= used;
    }
    return size ? -1 : (int64_t)listed;
}
