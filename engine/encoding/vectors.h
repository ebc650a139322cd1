/* Loops that need SIMD, written with GCC vector types and compiled once for each x86 level. */
#include <stdint.h>
#include <string.h>

#if __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "lsfs stores words as they lie in memory, and needs a little-endian machine"
#endif

#if defined(__x86_64__) && defined(__GLIBC__)
#define WIDEST __attribute__((target_clones("avx512f", "avx2", "default")))
#else
#define WIDEST
#endif

#define LANES 16
typedef uint32_t lanes __attribute__((vector_size(4 * LANES)));

enum { CHUNK_START = 1, CHUNK_END = 2, PARENT = 4, ROOT = 8 };
static const uint32_t BLAKE3_IV[8] = {0x6A09E667, 0xBB67AE85, 0x3C6EF372, 0xA54FF53A,
                                      0x510E527F, 0x9B05688C, 0x1F83D9AB, 0x5BE0CD19};

#define TURN(x, bits) ((x) >> (bits) | (x) << (32 - (bits)))
#define MIX(a, b, c, d, i)                                              \
    v[a] += v[b] + m[i];     v[d] = TURN(v[d] ^ v[a], 16);              \
    v[c] += v[d];            v[b] = TURN(v[b] ^ v[c], 12);              \
    v[a] += v[b] + m[i + 1]; v[d] = TURN(v[d] ^ v[a], 8);               \
    v[c] += v[d];            v[b] = TURN(v[b] ^ v[c], 7);

/* Folds 64 bytes of each lane into its chaining value. Shuffles `m` as it goes. */
static inline __attribute__((always_inline)) void
blake3_fold(lanes *chain, lanes *m, uint32_t counter, uint32_t flags)
{
    static const int shuffle[16] = {2, 6, 3, 10, 7, 0, 4, 13, 1, 11, 12, 5, 9, 14, 15, 8};
    lanes zero = {0}, v[16] = {{0}}, next[16];
    for (int i = 0; i < 8; i++) v[i] = chain[i];
    for (int i = 0; i < 4; i++) v[8 + i] = zero + BLAKE3_IV[i];
    v[12] = zero + counter, v[13] = zero, v[14] = zero + 64, v[15] = zero + flags;
#pragma GCC unroll 7
    for (int round = 0; round < 7; round++) {
        MIX(0, 4, 8, 12, 0) MIX(1, 5, 9, 13, 2) MIX(2, 6, 10, 14, 4) MIX(3, 7, 11, 15, 6)
        MIX(0, 5, 10, 15, 8) MIX(1, 6, 11, 12, 10) MIX(2, 7, 8, 13, 12) MIX(3, 4, 9, 14, 14)
        for (int i = 0; i < 16; i++) next[i] = m[shuffle[i]];
        for (int i = 0; i < 16; i++) m[i] = next[i];
    }
    for (int i = 0; i < 8; i++) chain[i] = v[i] ^ v[8 + i];
}

/* Turns 16 rows of 16 words into 16 columns, by four rounds of interleaving. */
static inline __attribute__((always_inline)) void transpose(lanes *m)
{
    lanes next[16];
#pragma GCC unroll 4
    for (int round = 0; round < 4; round++) {
        for (int i = 0; i < 8; i++) {
#if defined(__clang__) || __GNUC__ >= 12
#define PICK(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define PICK(a, b, ...) __builtin_shuffle(a, b, (lanes){__VA_ARGS__})
#endif
            next[2 * i] = PICK(m[i], m[i + 8], 0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23);
            next[2 * i + 1] = PICK(m[i], m[i + 8], 8, 24, 9, 25, 10, 26, 11, 27, 12, 28, 13, 29, 14, 30, 15, 31);
        }
        for (int i = 0; i < 16; i++) m[i] = next[i];
    }
}

/* BLAKE3 of 16 separate 4 KiB blocks, one in each lane. The library hashes one input a call, which
   fills a quarter of the lanes and takes the GIL for every block. */
WIDEST static inline void blake3_blocks(const uint8_t **blocks, uint8_t **digests)
{
    /* Nodes 0-3 are the chunks, 4 and 5 their parents, and 6 is the root. */
    lanes zero = {0}, nodes[7][8], m[16];
    for (int node = 0; node < 7; node++) {
        for (int i = 0; i < 8; i++) nodes[node][i] = zero + BLAKE3_IV[i];
        if (node >= 4) {
            memcpy(m, nodes[2 * (node - 4)], sizeof m);
            blake3_fold(nodes[node], m, 0, node == 6 ? PARENT | ROOT : PARENT);
            continue;
        }
        for (int step = 0; step < 16; step++) {
            for (int lane = 0; lane < LANES; lane++) memcpy(&m[lane], blocks[lane] + 1024 * node + 64 * step, 64);
            transpose(m);
            blake3_fold(nodes[node], m, node, step == 0 ? CHUNK_START : step == 15 ? CHUNK_END : 0);
        }
    }
    for (int lane = 0; lane < LANES; lane++)
        for (int i = 0; i < 8; i++) {
            uint32_t word = nodes[6][i][lane];
            memcpy(digests[lane] + 4 * i, &word, 4);
        }
}

/* target += factor * source, bytewise in GF(2^8) modulo 0x11D. */
WIDEST static inline void galois_add(uint8_t *target, const uint8_t *source, size_t length, unsigned factor)
{
    for (size_t at = 0; at < length; at += sizeof(lanes)) {
        size_t count = length - at < sizeof(lanes) ? length - at : sizeof(lanes);
        lanes sum = {0}, term = {0};
        if (count == sizeof(lanes)) memcpy(&sum, target + at, sizeof sum), memcpy(&term, source + at, sizeof term);
        else memcpy(&sum, target + at, count), memcpy(&term, source + at, count);
        for (unsigned bits = factor;;) {
            if (bits & 1) sum ^= term;
            if (!(bits >>= 1)) break;
            lanes carry = term & 0x80808080;
            term = ((term ^ carry) << 1) ^ ((carry - (carry >> 7)) & 0x1D1D1D1D);
        }
        if (count == sizeof(lanes)) memcpy(target + at, &sum, sizeof sum);
        else memcpy(target + at, &sum, count);
    }
}
