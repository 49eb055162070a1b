/* The secret hash: SipHash-2-4 with 128 bits of output (Aumasson and Bernstein). */
#pragma once
#include "block.h"

/* Two 128-bit keys, the first for text and the second for integers. */
#define KEY_PAIR_BYTES 32

typedef struct {
    uint64_t v0, v1, v2, v3;
} SipState;

static inline SipState sip_round(SipState s) {
    s.v0 += s.v1;
    s.v1 = rotate(s.v1, 13) ^ s.v0;
    s.v0 = rotate(s.v0, 32);
    s.v2 += s.v3;
    s.v3 = rotate(s.v3, 16) ^ s.v2;
    s.v0 += s.v3;
    s.v3 = rotate(s.v3, 21) ^ s.v0;
    s.v2 += s.v1;
    s.v1 = rotate(s.v1, 17) ^ s.v2;
    s.v2 = rotate(s.v2, 32);
    return s;
}

static inline SipState sip_start(const uint8_t *key) {
    uint64_t k0 = load64(key), k1 = load64(key + 8);
    SipState s = {k0 ^ 0x736f6d6570736575ull, k1 ^ 0x646f72616e646f6dull ^ 0xee,
                  k0 ^ 0x6c7967656e657261ull, k1 ^ 0x7465646279746573ull};
    return s;
}

static inline SipState sip_absorb(SipState s, uint64_t word) {
    s.v3 ^= word;
    s = sip_round(sip_round(s));
    s.v0 ^= word;
    return s;
}

ALWAYS_INLINE void sip_squeeze(SipState s, uint64_t *two_words) {
    s.v2 ^= 0xee;
    s = sip_round(sip_round(sip_round(sip_round(s))));
    two_words[0] = s.v0 ^ s.v1 ^ s.v2 ^ s.v3;
    s.v1 ^= 0xdd;
    s = sip_round(sip_round(sip_round(sip_round(s))));
    two_words[1] = s.v0 ^ s.v1 ^ s.v2 ^ s.v3;
}

ALWAYS_INLINE void sip_finish(SipState s, uint64_t last_word, uint64_t *two_words) {
    sip_squeeze(sip_absorb(s, last_word), two_words);
}

static void siphash_integers(const uint8_t *restrict integers, size_t count, const uint8_t *keys,
                             uint64_t *restrict hashes) {
    SipState start = sip_start(keys + 16);
    for (size_t i = 0; i < count; i++)
        sip_finish(sip_absorb(start, load64(integers + 8 * i)), 8ull << 56, hashes + 2 * i);
}

/* The twin of murmur_even_texts. */
static void siphash_even_texts(const uint8_t *restrict texts, size_t length, size_t count,
                               const uint8_t *keys, uint64_t *restrict hashes) {
    uint64_t v0[BLOCK], v1[BLOCK], v2[BLOCK], v3[BLOCK], words[BLOCK];
    size_t left = length % 8;
    SipState start = sip_start(keys);
    for (size_t i = 0; i < count; i++)
        v0[i] = start.v0, v1[i] = start.v1, v2[i] = start.v2, v3[i] = start.v3;
    for (size_t at = 0; at + 8 <= length; at += 8) {
        for (size_t i = 0; i < count; i++) words[i] = load64(texts + length * i + at);
        for (size_t i = 0; i < count; i++) {
            SipState s = sip_absorb((SipState){v0[i], v1[i], v2[i], v3[i]}, words[i]);
            v0[i] = s.v0, v1[i] = s.v1, v2[i] = s.v2, v3[i] = s.v3;
        }
    }
    for (size_t i = 0; i < count; i++)
        words[i] = left ? load64(texts + length * i + length - 8) >> 8 * (8 - left) : 0;
    for (size_t i = 0; i < count; i++)
        sip_finish((SipState){v0[i], v1[i], v2[i], v3[i]}, length << 56 | words[i], hashes + 2 * i);
    for (size_t i = 0; i < count; i++) {
        uint64_t number;
        prefetch(texts, length * (i + BLOCK));
        if (length <= LONGEST_DECIMAL && parse_decimal(texts + length * i, length, &number))
            sip_finish(sip_absorb(sip_start(keys + 16), number), 8ull << 56, hashes + 2 * i);
    }
}

/* The twin of murmur_uneven_texts. */
static void siphash_uneven_texts(const uint8_t *restrict texts, const uint64_t *restrict starts,
                                 size_t longest, size_t count, const uint8_t *keys,
                                 uint64_t *restrict hashes) {
    uint64_t v0[BLOCK], v1[BLOCK], v2[BLOCK], v3[BLOCK], words[BLOCK];
    SipState start = sip_start(keys);
    for (size_t i = 0; i < count; i++)
        v0[i] = start.v0, v1[i] = start.v1, v2[i] = start.v2, v3[i] = start.v3;
    for (size_t at = 0; at <= longest; at += 8) {
        for (size_t i = 0; i < count; i++) words[i] = load64(texts + starts[i] + at);
        for (size_t i = 0; i < count; i++) {
            uint64_t length = starts[i + 1] - starts[i];
            int64_t left = (int64_t)(length - at);
            uint64_t word = first_bytes(words[i], left) | (length << 56 & all_if(left < 8));
            SipState s = sip_absorb((SipState){v0[i], v1[i], v2[i], v3[i]}, word);
            uint64_t needed = all_if(left >= 0);
            v0[i] ^= (v0[i] ^ s.v0) & needed, v1[i] ^= (v1[i] ^ s.v1) & needed;
            v2[i] ^= (v2[i] ^ s.v2) & needed, v3[i] ^= (v3[i] ^ s.v3) & needed;
        }
    }
    for (size_t i = 0; i < count; i++)
        sip_squeeze((SipState){v0[i], v1[i], v2[i], v3[i]}, hashes + 2 * i);
}

/* Absorbs all but the id's last word, which it gives. */
static inline SipState sip_body(const Block *block, int slot, const uint8_t *keys,
                                uint64_t *last_word) {
    const uint8_t *text = block->text[slot];
    uint64_t left = block->number[slot];
    if (!text) {
        *last_word = 8ull << 56;
        return sip_absorb(sip_start(keys + 16), block->number[slot]);
    }
    SipState s = sip_start(keys);
    for (; left >= 8; left -= 8, text += 8) s = sip_absorb(s, load64(text));
    *last_word = block->number[slot] << 56 | load_short(text, left);
    return s;
}

static inline void siphash_one(const Block *block, const uint8_t *keys, uint64_t *two_words) {
    uint64_t last_word;
    SipState s = sip_body(block, 0, keys, &last_word);
    sip_finish(s, last_word, two_words);
}

/* Two passes, so that the second runs in vector lanes. */
static void siphash_block(const Block *block, const uint8_t *keys, uint64_t *restrict hashes) {
    uint64_t v0[BLOCK], v1[BLOCK], v2[BLOCK], v3[BLOCK], last_word[BLOCK];
    int count = block->count;
    for (int i = 0; i < count; i++) {
        SipState s = sip_body(block, i, keys, last_word + i);
        v0[i] = s.v0, v1[i] = s.v1, v2[i] = s.v2, v3[i] = s.v3;
    }
    for (int i = 0; i < count; i++) {
        SipState s = {v0[i], v1[i], v2[i], v3[i]};
        sip_finish(s, last_word[i], hashes + 2 * i);
    }
}
