/* The part of nbdkit's binary interface that the plugin uses.
 *
 * nbdkit promises that a plugin, once compiled, loads in all its later releases. Declaring the interface here lets
 * lsfs be built where nbdkit is not installed. tests/export/test_abi.py compares it with nbdkit's own header.
 */

#include <stdint.h>

enum {
    API_VERSION = 2,
    THREADS_PARALLEL = 3,
    /* The client wants only the first extent. */
    REQUEST_ONE_EXTENT = 4,
    EXTENT_DATA = 0,
    EXTENT_HOLE_OF_ZEROS = 3,
};

/* nbdkit finds each callback by its position, so the ones that lsfs does without remain as gaps. */
struct plugin_table {
    uint64_t table_bytes;
    int api_version, thread_model;
    const char *name;
    void *gap1[5];
    int (*config)(const char *key, const char *value);
    void *gap2[2];
    void *(*open)(int read_only);
    void (*close)(void *lun);
    int64_t (*get_size)(void *lun);
    int (*can_write)(void *lun);
    void *gap3[8];
    int errno_is_preserved;
    void *gap4[3];
    int (*pread)(void *lun, void *data, uint32_t length, uint64_t offset, uint32_t flags);
    int (*pwrite)(void *lun, const void *data, uint32_t length, uint64_t offset, uint32_t flags);
    int (*flush)(void *lun, uint32_t flags);
    int (*trim)(void *lun, uint32_t length, uint64_t offset, uint32_t flags);
    int (*zero)(void *lun, uint32_t length, uint64_t offset, uint32_t flags);
    void *gap5[1];
    int (*can_multi_conn)(void *lun);
    void *gap6[1];
    int (*extents)(void *lun, uint32_t length, uint64_t offset, uint32_t flags, void *list);
    void *gap7[3];
    int (*can_fast_zero)(void *lun);
    void *gap8[2];
    int (*after_fork)(void);
    int (*list_exports)(int read_only, int uses_tls, void *list);
    void *gap9[3];
    int (*block_size)(void *lun, uint32_t *least, uint32_t *preferred, uint32_t *most);
};

#ifndef NBDKIT_PLUGIN_H
/* The nbdkit process provides these when it loads the plugin. */
void nbdkit_error(const char *format, ...) __attribute__((format(printf, 1, 2)));
int nbdkit_parse_int(const char *what, const char *text, int *number);
const char *nbdkit_export_name(void);
int nbdkit_add_export(void *list, const char *name, const char *description);
int nbdkit_add_extent(void *list, uint64_t offset, uint64_t length, uint32_t kind);
#endif
