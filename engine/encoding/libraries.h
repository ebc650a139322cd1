/* The calls used from libzstd, liblz4 and libxxhash. */
#include <stddef.h>
#include <stdint.h>

uint64_t XXH3_64bits_withSeed(const void *, size_t, uint64_t);
/* The same result, with the widest vectors that the CPU has. Only some x86 builds of the library offer it. */
uint64_t XXH3_64bits_withSeed_dispatch(const void *, size_t, uint64_t) __attribute__((weak));

static inline uint64_t xxh3(const void *data, size_t length, uint64_t seed)
{
    return (XXH3_64bits_withSeed_dispatch ? XXH3_64bits_withSeed_dispatch : XXH3_64bits_withSeed)(data, length, seed);
}

void *ZSTD_createCCtx(void);
size_t ZSTD_freeCCtx(void *);
size_t ZSTD_compressCCtx(void *, void *, size_t, const void *, size_t, int);
void *ZSTD_createDCtx(void);
size_t ZSTD_freeDCtx(void *);
size_t ZSTD_decompressDCtx(void *, void *, size_t, const void *, size_t);
unsigned ZSTD_isError(size_t);

int LZ4_compress_default(const char *, char *, int, int);
int LZ4_decompress_safe(const char *, char *, int, int);
