/* The public hash: the second word of MurmurHash3 x64 128 (Austin Appleby, public domain). */
#pragma once
#include "block.h"

/* Integers hash under seed ^ this, so that no text shares an input with one. */
#define INTEGER_SEED_MASK 0x9e3779b9u

/* Past this, one long text would slow all the others of its block. */
#define LONGEST_IN_LANES 64

#define MURMUR_C1 0x87c37b91114253d5ull
#define MURMUR_C2 0x4cf5ad432745937full

static inline uint64_t avalanche(uint64_t word) {
    word = (word ^ word >> 33) * 0xff51afd7ed558ccdull;
    word = (word ^ word >> 33) * 0xc4ceb9fe1a85ec53ull;
    return word ^ word >> 33;
}

static inline uint64_t scramble1(uint64_t word) { return rotate(word * MURMUR_C1, 31) * MURMUR_C2; }
static inline uint64_t scramble2(uint64_t word) { return rotate(word * MURMUR_C2, 33) * MURMUR_C1; }

/* h1 and h2 already hold the length. An absent tail word is 0, which scrambles to 0. */
static inline uint64_t murmur_finish(uint64_t h1, uint64_t h2, uint64_t tail1, uint64_t tail2) {
    h1 ^= scramble1(tail1);
    h2 ^= scramble2(tail2);
    h1 += h2;
    h2 += h1;
    return avalanche(h1) + 2 * avalanche(h2);
}

static inline uint64_t murmur_integer(uint64_t number, uint32_t seed) {
    uint64_t start = (uint64_t)(seed ^ INTEGER_SEED_MASK) ^ 8;
    return murmur_finish(start, start, number, 0);
}

static void murmur_integers(const uint8_t *restrict integers, size_t count, uint32_t seed,
                            uint64_t *restrict hashes) {
    for (size_t i = 0; i < count; i++) hashes[i] = murmur_integer(load64(integers + 8 * i), seed);
}

static inline uint64_t stir1(uint64_t h1, uint64_t h2) {
    return (rotate(h1, 27) + h2) * 5 + 0x52dce729;
}

static inline uint64_t stir2(uint64_t h2, uint64_t h1) {
    return (rotate(h2, 31) + h1) * 5 + 0x38495ab5;
}

static inline void murmur_absorb(uint64_t *h1, uint64_t *h2, const uint8_t *sixteen_bytes) {
    *h1 = stir1(*h1 ^ scramble1(load64(sixteen_bytes)), *h2);
    *h2 = stir2(*h2 ^ scramble2(load64(sixteen_bytes + 8)), *h1);
}

/* BLOCK texts of 16 bytes, back to back. A stride that the compiler knows is loaded far faster, and
   short runs let memory be fetched while the lanes work. */
static void murmur_sixteens(const uint8_t *restrict texts, uint32_t seed,
                            uint64_t *restrict hashes) {
    enum { RUN = 32 };
    for (size_t at = 0; at < BLOCK; at += RUN, texts += 16 * RUN, hashes += RUN) {
        uint64_t decimals = 0, number;
        for (size_t line = 0; line < 16 * RUN; line += 64) prefetch(texts, line + 16 * BLOCK);
        for (size_t i = 0; i < RUN; i++) {
            uint64_t h1 = seed, h2 = seed;
            murmur_absorb(&h1, &h2, texts + 16 * i);
            hashes[i] = murmur_finish(h1 ^ 16, h2 ^ 16, 0, 0);
            decimals |= may_be_decimal(texts + 16 * i, 16);
        }
        for (size_t i = 0; decimals && i < RUN; i++)
            if (parse_decimal(texts + 16 * i, 16, &number))
                hashes[i] = murmur_integer(number, seed);
    }
}

/* Up to BLOCK texts, back to back, all of one length of LONG_TEXT or more: the usual shape of ids.
   Every step then runs in vector lanes. */
static void murmur_even_texts(const uint8_t *restrict texts, size_t length, size_t count,
                              uint32_t seed, uint64_t *restrict hashes) {
    uint64_t h1[BLOCK], h2[BLOCK];
    size_t left = length % 16, whole = length - left;
    for (size_t i = 0; i < count; i++) h1[i] = h2[i] = seed;
    for (size_t at = 0; at < whole; at += 16)
        for (size_t i = 0; i < count; i++) murmur_absorb(h1 + i, h2 + i, texts + length * i + at);
    const uint8_t *last_word = texts + length - 8;
    if (left > 8)
        for (size_t i = 0; i < count; i++) {
            h1[i] ^= scramble1(load64(texts + whole + length * i));
            h2[i] ^= scramble2(load64(last_word + length * i) >> 8 * (16 - left));
        }
    else if (left)
        for (size_t i = 0; i < count; i++)
            h1[i] ^= scramble1(load64(last_word + length * i) >> 8 * (8 - left));
    for (size_t i = 0; i < count; i++)
        hashes[i] = murmur_finish(h1[i] ^ length, h2[i] ^ length, 0, 0);
    for (size_t i = 0; i < count; i++) {
        uint64_t number;
        prefetch(texts, length * (i + BLOCK));
        if (length <= LONGEST_DECIMAL && parse_decimal(texts + length * i, length, &number))
            hashes[i] = murmur_integer(number, seed);
    }
}

/* Up to BLOCK texts of any lengths up to `longest`, with 16 more bytes readable after that many
   from each start. A branch on a length would often be mispredicted, so every text takes the
   steps of the longest, in vector lanes, and keeps the results of those that it needs.
   Decimal integers are hashed as text, so the caller must hash those again. */
static void murmur_uneven_texts(const uint8_t *restrict texts, const uint64_t *restrict starts,
                                size_t longest, size_t count, uint32_t seed,
                                uint64_t *restrict hashes) {
    uint64_t h1[BLOCK], h2[BLOCK], words[2 * BLOCK];
    for (size_t i = 0; i < count; i++) h1[i] = h2[i] = seed;
    for (size_t at = 0; at < longest; at += 16) {
        for (size_t i = 0; i < count; i++) memcpy(words + 2 * i, texts + starts[i] + at, 16);
        for (size_t i = 0; i < count; i++) {
            int64_t left = (int64_t)(starts[i + 1] - starts[i] - at);
            uint64_t tail1 = h1[i] ^ scramble1(first_bytes(words[2 * i], left));
            uint64_t tail2 = h2[i] ^ scramble2(first_bytes(words[2 * i + 1], left - 8));
            uint64_t whole1 = stir1(tail1, h2[i]), whole2 = stir2(tail2, whole1);
            h1[i] = tail1 ^ ((tail1 ^ whole1) & all_if(left >= 16));
            h2[i] = tail2 ^ ((tail2 ^ whole2) & all_if(left >= 16));
        }
    }
    for (size_t i = 0; i < count; i++) {
        uint64_t length = starts[i + 1] - starts[i];
        hashes[i] = murmur_finish(h1[i] ^ length, h2[i] ^ length, 0, 0);
    }
}

typedef struct {
    uint64_t h1, h2, tail1, tail2;
} Unfinished;

/* The part that depends on the id's kind and length. */
static inline Unfinished murmur_start(const Block *block, int slot, uint32_t seed) {
    const uint8_t *text = block->text[slot];
    uint64_t length = block->number[slot], left = length, h1 = seed, h2 = seed;
    if (!text) {
        uint64_t start = (uint64_t)(seed ^ INTEGER_SEED_MASK) ^ 8;
        return (Unfinished){start, start, block->number[slot], 0};
    }
    for (; left >= 16; left -= 16, text += 16) murmur_absorb(&h1, &h2, text);
    return (Unfinished){h1 ^ length, h2 ^ length, left >= 8 ? load64(text) : load_short(text, left),
                        left > 8 ? load64(text + left - 8) >> 8 * (16 - left) : 0};
}

static inline uint64_t murmur_one(const Block *block, uint32_t seed) {
    Unfinished id = murmur_start(block, 0, seed);
    return murmur_finish(id.h1, id.h2, id.tail1, id.tail2);
}

/* Two passes, so that the second runs in vector lanes. */
static void murmur_block(const Block *block, uint32_t seed, uint64_t *restrict hashes) {
    uint64_t h1[BLOCK], h2[BLOCK], tail1[BLOCK], tail2[BLOCK];
    int count = block->count;
    for (int i = 0; i < count; i++) {
        Unfinished id = murmur_start(block, i, seed);
        h1[i] = id.h1, h2[i] = id.h2, tail1[i] = id.tail1, tail2[i] = id.tail2;
    }
    for (int i = 0; i < count; i++) hashes[i] = murmur_finish(h1[i], h2[i], tail1[i], tail2[i]);
}
