/* Which builds of the kernel this processor can run. */
#pragma once
#include <stdint.h>

#if defined(__x86_64__) || (defined(_M_X64) && !defined(_M_ARM64EC))
#ifdef _MSC_VER
#include <intrin.h>
#define read_cpuid(leaf, words) __cpuidex((int *)(words), leaf, 0)
#define saved_registers() ((uint32_t)_xgetbv(0))
#else
#include <cpuid.h>
#define read_cpuid(leaf, words) __cpuid_count(leaf, 0, words[0], words[1], words[2], words[3])
static uint32_t saved_registers(void) {
    uint32_t low, high;
    __asm__ volatile("xgetbv" : "=a"(low), "=d"(high) : "c"(0));
    return low;
}
#endif

static int has_all(uint32_t word, uint32_t bits) { return (word & bits) == bits; }

/* The widest vectors, in bits, that both the processor and the operating system support. */
static int usable_vector_bits(void) {
    const uint32_t fma = 1 << 12, popcnt = 1 << 23, xgetbv = 1 << 27, avx = 1 << 28;
    const uint32_t bmi = 1 << 3, avx2 = 1 << 5, bmi2 = 1 << 8;
    const uint32_t avx512_f_dq_cd_bw_vl = 1 << 16 | 1 << 17 | 1 << 28 | 1 << 30 | 1u << 31;
    const uint32_t registers_of_256 = 0x06, registers_of_512 = 0xe6;
    uint32_t words[4];
    read_cpuid(0, words);
    if (words[0] < 7) return 128;
    read_cpuid(1, words);
    if (!has_all(words[2], fma | popcnt | xgetbv | avx)) return 128;
    uint32_t saved = saved_registers();
    read_cpuid(7, words);
    if (!has_all(words[1], bmi | avx2 | bmi2) || !has_all(saved, registers_of_256)) return 128;
    return has_all(words[1], avx512_f_dq_cd_bw_vl) && has_all(saved, registers_of_512) ? 512 : 256;
}
#else
static int usable_vector_bits(void) { return 128; }
#endif
