/* The calls used from libzstd, liblz4 and libxxhash. All belong to their stable interfaces. */
#include <stddef.h>
#include <stdint.h>

uint64_t XXH3_64bits_withSeed(const void *, size_t, uint64_t);

void *ZSTD_createCCtx(void);
size_t ZSTD_freeCCtx(void *);
size_t ZSTD_compressCCtx(void *, void *, size_t, const void *, size_t, int);
void *ZSTD_createDCtx(void);
size_t ZSTD_freeDCtx(void *);
size_t ZSTD_decompressDCtx(void *, void *, size_t, const void *, size_t);
unsigned ZSTD_isError(size_t);

int LZ4_compress_default(const char *, char *, int, int);
int LZ4_decompress_safe(const char *, char *, int, int);
