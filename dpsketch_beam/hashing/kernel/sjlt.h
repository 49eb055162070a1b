/* The sparser Johnson-Lindenstrauss transform: each feature adds to one cell of each block. */
#pragma once
#include "murmur.h"

/* Amounts and cells stay strictly between -this and this, so the sum of two fits in an int64. */
#define CELL_LIMIT (1ull << 62)
#define BLOCK_STRIDE 0x9e3779b97f4a7c15ull

/* Adds, or with `negate` 1 subtracts, modulo 2^64. Returns 0 if a cell ever left its range. */
static int add_wrapping(const uint64_t *restrict hashes, const uint64_t *restrict amounts,
                        size_t count, uint32_t sparsity, uint32_t width, uint64_t negate,
                        uint64_t *restrict cells) {
    uint64_t signed_amounts[BLOCK];
    uint32_t rows[BLOCK];
    int outside = 0;
    for (size_t at = 0; at < count; at += BLOCK) {
        size_t size = count - at < BLOCK ? count - at : BLOCK;
        for (uint32_t block = 0; block < sparsity; block++) {
            for (size_t i = 0; i < size; i++) {
                uint64_t word = avalanche(hashes[at + i] + (block + 1) * BLOCK_STRIDE);
                uint64_t minus = 0 - ((word ^ negate) & 1);
                rows[i] = block * width + (uint32_t)((word >> 32) * width >> 32);
                signed_amounts[i] = (amounts[at + i] ^ minus) - minus;
            }
            for (size_t i = 0; i < size; i++) {
                uint64_t cell = cells[rows[i]] += signed_amounts[i];
                outside |= cell + (CELL_LIMIT - 1) > 2 * (CELL_LIMIT - 1);
            }
        }
    }
    return !outside;
}

/* Returns 0, with the cells as they were, if one would leave its range. */
static int add_features_to(const uint64_t *hashes, const uint64_t *amounts, size_t count,
                           uint32_t sparsity, uint32_t width, uint64_t *cells) {
    if (add_wrapping(hashes, amounts, count, sparsity, width, 0, cells)) return 1;
    add_wrapping(hashes, amounts, count, sparsity, width, 1, cells);
    return 0;
}
