/* Reads a block of texts as integers, eight digits to a word and many texts to a vector. */
#pragma once
#include "block.h"

/* How far before a text's end the words can start. */
#define DECIMAL_REACH 24

/* Eight digits as values from 0 to 9, the most significant in the lowest byte. */
static inline uint64_t value_of_digits(uint64_t digits) {
#ifdef __AVX512DQ__ /* One multiplication joins neighbours, where vectors have one for 64 bits. */
    digits = digits * (1 + (10 << 8)) >> 8 & 0x00ff00ff00ff00ffull;
    digits = digits * (1 + (100 << 16)) >> 16 & 0x0000ffff0000ffffull;
    return digits * (1 + (10000ull << 32)) >> 32;
#else
    digits = (digits * 10 + (digits >> 8)) & 0x00ff00ff00ff00ffull;
    digits = (digits * 100 + (digits >> 16)) & 0x0000ffff0000ffffull;
    return (uint64_t)(uint32_t)digits * 10000 + (digits >> 32);
#endif
}

/* As parse_decimal, for up to BLOCK texts of 1 to `longest` bytes, which is at most
   LONGEST_DECIMAL. The first must end at DECIMAL_REACH or later. A text that is no integer gets a
   fault that is not 0. Returns whether any did. */
static int parse_decimals(const uint8_t *restrict texts, const uint64_t *restrict starts,
                          size_t longest, size_t count, uint64_t *restrict numbers,
                          uint64_t *restrict faults) {
    const uint64_t each = 0x0101010101010101ull;
    uint64_t minus[BLOCK], words[BLOCK], any = 0;
    int64_t digits[BLOCK];
    for (size_t i = 0; i < count; i++) words[i] = texts[starts[i]];
    for (size_t i = 0; i < count; i++) {
        minus[i] = all_if(words[i] == '-');
        digits[i] = (int64_t)(starts[i + 1] - starts[i] + minus[i]);
        faults[i] = all_if(digits[i] < 1) | all_if(digits[i] > 19);
        numbers[i] = 0;
    }
    /* Words end where the texts do, so that a digit's weight is the same in every lane. */
    for (int64_t back = (longest + 7) / 8 * 8; back; back -= 8) {
        for (size_t i = 0; i < count; i++) words[i] = load64(texts + starts[i + 1] - back);
        for (size_t i = 0; i < count; i++) {
            int64_t spare = back - digits[i]; /* the word's bytes before the first digit */
            uint64_t dropped = 8 * ((uint64_t)spare & ~all_if(spare < 0)) & 63;
            uint64_t from_first = (words[i] ^ '0' * each) >> dropped & all_if(spare < 8);
            uint64_t values = from_first << dropped, first = from_first & 0xff;
            uint64_t starts_here = all_if(spare >= 0) & all_if(spare < 8);
            uint64_t may_be_zero = all_if(digits[i] == 1) & ~minus[i];
            faults[i] |= (((values + 0x76 * each) | values) & 0x80 * each) |
                         (starts_here & all_if(first == 0) & ~may_be_zero);
            numbers[i] = numbers[i] * 100000000 + value_of_digits(values);
        }
    }
    for (size_t i = 0; i < count; i++) {
        faults[i] |= (numbers[i] + minus[i]) >> 63;
        any |= faults[i];
        numbers[i] = (numbers[i] ^ minus[i]) - minus[i];
    }
    return any != 0;
}
