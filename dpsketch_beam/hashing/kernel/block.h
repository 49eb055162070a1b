/* A block of encoded ids: the unit that readers fill and hashes consume. */
#pragma once
#include <stdint.h>
#include <string.h>
#if defined(__AVX2__)
#include <immintrin.h>
#endif

#define BLOCK 256
#define LONG_TEXT 9
#define LONGEST_DECIMAL 20 /* -9223372036854775808 */

#if defined(__BYTE_ORDER__) && __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "the kernel is little-endian; the reference twin serves other machines"
#endif

typedef struct {
    int count;
    const uint8_t *text[BLOCK]; /* NULL where the id is an integer */
    uint64_t number[BLOCK];     /* the integer, or the length of the text */
} Block;

/* Asks for memory that is needed soon. The address may lie past its buffer: it is not read. */
#ifdef __GNUC__
#define prefetch(bytes, ahead) __builtin_prefetch((const void *)((uintptr_t)(bytes) + (ahead)))
#elif defined(__AVX2__)
#define prefetch(bytes, ahead) \
    _mm_prefetch((const char *)((uintptr_t)(bytes) + (ahead)), _MM_HINT_T0)
#else
#define prefetch(bytes, ahead)
#endif

#ifdef _MSC_VER
#include <intrin.h>
static inline uint32_t leading_zeros(uint32_t word) {
    unsigned long top;
    _BitScanReverse(&top, word);
    return 31 - top;
}
static inline uint32_t trailing_zeros(uint64_t word) {
    unsigned long bottom;
    _BitScanForward64(&bottom, word);
    return bottom;
}
#define ones_in(word) __popcnt64(word)
#else
#define leading_zeros(word) ((uint32_t)__builtin_clz(word))
#define trailing_zeros(word) ((uint32_t)__builtin_ctzll(word))
#define ones_in(word) __builtin_popcountll(word)
#endif

#ifdef _MSC_VER
#define ALWAYS_INLINE static __forceinline
#else
#define ALWAYS_INLINE static inline __attribute__((always_inline))
#endif

/* A mask, since the compiler will not put a choice between computed values in vector lanes. */
static inline uint64_t all_if(int condition) { return 0 - (uint64_t)condition; }

static inline uint64_t rotate(uint64_t word, int bits) {
    return word << bits | word >> (64 - bits);
}

static inline uint64_t load64(const uint8_t *bytes) {
    uint64_t word;
    memcpy(&word, bytes, 8);
    return word;
}

static inline uint32_t load32(const uint8_t *bytes) {
    uint32_t word;
    memcpy(&word, bytes, 4);
    return word;
}

/* Up to 7 bytes as a little-endian word, by overlapping loads that stay inside them. */
static inline uint64_t load_short(const uint8_t *bytes, uint64_t length) {
    if (length >= 4)
        return load32(bytes) | (uint64_t)load32(bytes + length - 4) << 8 * (length - 4);
    if (!length) return 0;
    return bytes[0] | (uint64_t)bytes[length / 2] << 8 * (length / 2) |
           (uint64_t)bytes[length - 1] << 8 * (length - 1);
}

/* The first `length` bytes of a word, where `length` may be negative or past 8. */
static inline uint64_t first_bytes(uint64_t word, int64_t length) {
    uint64_t dropped = (64 - 8 * (uint64_t)length) & 63, kept = word << dropped >> dropped;
    return (kept & all_if(length > 0)) | (word & all_if(length >= 8));
}

/* Not 0 if any of the 8 bytes is not a digit. */
static inline uint64_t non_digits_in(uint64_t word) {
    uint64_t each = 0x0101010101010101ull;
    return ((word + 0x46 * each) | (word - 0x30 * each) | word) & 0x80 * each;
}

/* For text of LONG_TEXT bytes or more. It has no branch, which hexadecimal ids would mispredict. */
static inline int may_be_decimal(const uint8_t *text, uint64_t length) {
    uint64_t unsigned_start = (load64(text) & ~0xffull) | '0';
    return !(non_digits_in(unsigned_start) | non_digits_in(load64(text + length - 8)));
}

/* Whether the text is an int64 in plain decimal: no plus, no leading zero, no "-0". */
static inline int parse_decimal(const uint8_t *text, uint64_t length, uint64_t *number) {
    if (length >= LONG_TEXT ? !may_be_decimal(text, length) : !length || text[0] > '9') return 0;
    uint64_t negative = text[0] == '-', digits = length - negative, value = 0;
    if (digits - 1 > 18 || (text[negative] == '0' && length > 1)) return 0;
    for (uint64_t at = negative; at < length; at++) {
        unsigned digit = (unsigned)text[at] - '0';
        if (digit > 9) return 0;
        value = value * 10 + digit;
    }
    if (value > (uint64_t)INT64_MAX + negative) return 0;
    *number = negative ? 0 - value : value;
    return 1;
}

static inline void put_integer(Block *block, int slot, uint64_t number) {
    block->text[slot] = NULL;
    block->number[slot] = number;
}

static inline void put_text(Block *block, int slot, const uint8_t *text, uint64_t length) {
    uint64_t number = length;
    block->text[slot] = parse_decimal(text, length, &number) ? NULL : text;
    block->number[slot] = number;
}
