/* Ranks each owner's distinct items by their lots. */
#pragma once
#include "owners.h"

/* Up to this many rows of one owner are compared pair by pair. More are sorted. */
#ifdef __AVX2__
#define FEW_ROWS 64
#else
#define FEW_ROWS 16
#endif
#define LANES 8

typedef struct {
    int64_t lot; /* less 2^63, since AVX2 compares only signed words */
    int32_t item;
    uint32_t row;
} Ticket;

#pragma pack(push, 4)
typedef struct {
    uint64_t first, second, lot;
    int32_t item, scope;
    uint32_t row;
} OwnedRow;
#pragma pack(pop)

static inline int comes_before(Ticket a, Ticket b) {
    return (a.lot < b.lot) | ((a.lot == b.lot) & (a.item < b.item));
}

/* A merge sort, whose time does not depend on the lots. */
static void rank_many(Ticket *tickets, size_t count, Ticket *spare, int32_t *ranks) {
    for (size_t run = 1; run < count; run *= 2) {
        for (size_t start = 0; start < count; start += 2 * run) {
            size_t middle = start + run < count ? start + run : count;
            size_t end = middle + run < count ? middle + run : count;
            size_t left = start, right = middle, to = start;
            while (left < middle && right < end) {
                size_t from_right = comes_before(tickets[right], tickets[left]);
                spare[to++] = tickets[left + ((right - left) & (0 - from_right))];
                right += from_right, left += 1 - from_right;
            }
            while (left < middle) spare[to++] = tickets[left++];
            while (right < end) spare[to++] = tickets[right++];
        }
        Ticket *merged = spare;
        spare = tickets, tickets = merged;
    }
    int32_t rank = 0;
    for (size_t i = 0; i < count; i++) {
        rank += i && tickets[i].item != tickets[i - 1].item;
        ranks[tickets[i].row] = rank;
    }
}

/* One part's tickets, owner after owner, with LANES more entries that can be read. */
typedef struct {
    int64_t *lots;
    int64_t *items;
    uint32_t *rows;
} Tickets;

/* Bit j says how row j compares with one row. Bits past the owner's rows have no meaning. */
typedef struct {
    uint64_t before, same;
} Standing;

ALWAYS_INLINE Standing standing_of(int64_t lot, int64_t item, const int64_t *lots,
                                   const int64_t *items, size_t count) {
    uint64_t before = 0, same = 0;
    size_t j = 0;
    do {
#if defined(__AVX512F__)
        __m512i lot_j = _mm512_loadu_si512(lots + j), item_j = _mm512_loadu_si512(items + j);
        __m512i own_lot = _mm512_set1_epi64(lot), own_item = _mm512_set1_epi64(item);
        __mmask8 on_a_tie =
            _mm512_mask_cmple_epi64_mask(_mm512_cmplt_epi64_mask(item_j, own_item), lot_j, own_lot);
        before |= (uint64_t)(_mm512_cmplt_epi64_mask(lot_j, own_lot) | on_a_tie) << j;
        same |= (uint64_t)_mm512_cmpeq_epi64_mask(item_j, own_item) << j;
        j += 8;
#elif defined(__AVX2__)
        __m256i lot_j = _mm256_loadu_si256((const __m256i *)(lots + j));
        __m256i item_j = _mm256_loadu_si256((const __m256i *)(items + j));
        __m256i own_lot = _mm256_set1_epi64x(lot), own_item = _mm256_set1_epi64x(item);
        __m256i on_a_tie = _mm256_and_si256(_mm256_cmpeq_epi64(own_lot, lot_j),
                                            _mm256_cmpgt_epi64(own_item, item_j));
        __m256i earlier = _mm256_or_si256(_mm256_cmpgt_epi64(own_lot, lot_j), on_a_tie);
        __m256i equal = _mm256_cmpeq_epi64(own_item, item_j);
        before |= (uint64_t)_mm256_movemask_pd(_mm256_castsi256_pd(earlier)) << j;
        same |= (uint64_t)_mm256_movemask_pd(_mm256_castsi256_pd(equal)) << j;
        j += 4;
#else
        before |= (uint64_t)((lots[j] < lot) | ((lots[j] == lot) & (items[j] < item))) << j;
        same |= (uint64_t)(items[j] == item) << j;
        j += 1;
#endif
    } while (j < count);
    return (Standing){before, same};
}

ALWAYS_INLINE void rank_few(const int64_t *lots, const int64_t *items, const uint32_t *rows,
                            size_t count, int32_t *ranks) {
    uint64_t before[FEW_ROWS], firsts = 0; /* An item counts once, at its first row. */
    for (size_t i = 0; i < count; i++) {
        Standing standing = standing_of(lots[i], items[i], lots, items, count);
        before[i] = standing.before;
        firsts |= standing.same & (0 - standing.same);
    }
    for (size_t i = 0; i < count; i++) ranks[rows[i]] = (int32_t)ones_in(before[i] & firsts);
}

/* `numbers` has room for 3 entries a row. Returns 0 if memory ran out. */
static int rank_part(const OwnedRow *rows, size_t count, uint32_t *table, uint32_t *numbers,
                     Tickets tickets, int32_t *ranks) {
    uint32_t *owner_of = numbers, *first_row = numbers + count, *places = first_row + count;
    uint32_t owners = 0;
    int bits = table_bits(count);
    size_t mask = ((size_t)1 << bits) - 1;
    memset(table, 0, (mask + 1) * sizeof *table);
    memset(places, 0, count * sizeof *places);
    for (size_t i = 0; i < count; i++) {
        const OwnedRow *row = rows + i;
        prefetch(row, 1024);
        size_t slot = mix(mix(mix(0, row->first), row->second), row->scope) >> (64 - bits);
        uint32_t owner;
        /* An empty slot compares the row with itself, so new and known owners take one branch. */
        first_row[owners] = (uint32_t)i;
        for (;; slot = (slot + 1) & mask) {
            owner = table[slot] - 1 + ((owners + 1) & (uint32_t)all_if(!table[slot]));
            const OwnedRow *other = rows + first_row[owner];
            if (!((row->first ^ other->first) | (row->second ^ other->second) |
                  (uint32_t)(row->scope ^ other->scope)))
                break;
        }
        owners += owner == owners;
        table[slot] = owner + 1;
        places[owner_of[i] = owner]++;
    }
    size_t most = sizes_to_starts(places, owners);
    for (size_t i = 0; i < count; i++) {
        uint32_t place = places[owner_of[i]]++;
        tickets.lots[place] = (int64_t)(rows[i].lot ^ 1ull << 63);
        tickets.items[place] = rows[i].item;
        tickets.rows[place] = rows[i].row;
    }
    Ticket *many = most > FEW_ROWS ? allocate_large(2 * most * sizeof *many) : NULL;
    if (most > FEW_ROWS && !many) return 0;
    for (size_t owner = 0, at = 0; owner < owners; at = places[owner++]) {
        size_t size = places[owner] - at;
        if (size == 1) continue;
        if (size <= FEW_ROWS) {
            rank_few(tickets.lots + at, tickets.items + at, tickets.rows + at, size, ranks);
            continue;
        }
        for (size_t i = at; i < at + size; i++)
            many[i - at] = (Ticket){tickets.lots[i], (int32_t)tickets.items[i], tickets.rows[i]};
        rank_many(many, size, many + size, ranks);
    }
    free(many);
    return 1;
}

/* Returns 0 if memory ran out. */
static int rank_rows(const uint64_t *who, const int32_t *scopes, const int32_t *items,
                     const uint64_t *lots, size_t count, int32_t *ranks) {
    uint32_t places[PARTS] = {0};
    size_t parts = count / 4096 < PARTS ? count / 4096 + 1 : PARTS;
    /* A caller's shard has the top of the first word in common, so parts go by the second. */
    for (size_t i = 0; i < count; i++) places[part_of(who[2 * i + 1], parts)]++;
    size_t largest = sizes_to_starts(places, parts), room = largest + LANES;
    OwnedRow *rows = allocate_large(count * sizeof *rows);
    uint32_t *table = malloc(2 * sizeof *table << table_bits(largest));
    uint32_t *numbers = malloc(3 * room * sizeof *numbers);
    Tickets tickets = {calloc(room, 8), calloc(room, 8), calloc(room, 4)};
    int ok = rows && table && numbers && tickets.lots && tickets.items && tickets.rows;
    for (size_t i = 0; ok && i < count; i++) {
        OwnedRow *row = rows + places[part_of(who[2 * i + 1], parts)]++;
        prefetch(row, 128);
        *row = (OwnedRow){who[2 * i], who[2 * i + 1], lots[i], items[i], scopes[i], (uint32_t)i};
    }
    if (count) memset(ranks, 0, count * sizeof *ranks);
    for (size_t part = 0, start = 0; ok && part < parts; start = places[part++])
        ok = rank_part(rows + start, places[part] - start, table, numbers, tickets, ranks);
    free(rows), free(table), free(numbers);
    free(tickets.lots), free(tickets.items), free(tickets.rows);
    return ok;
}
