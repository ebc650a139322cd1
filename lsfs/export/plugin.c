/* The nbdkit plugin that serves each regular file in one directory of a mount, under its name.
 *
 * nbdkit's own file plugin follows symbolic links out of its directory. It also writes through the page cache,
 * which caches data twice and makes each query for holes slow.
 *
 * The plugin keeps no data. Whatever it has acknowledged is with the daemon, so nbdkit may be killed at any time.
 */

#define _GNU_SOURCE
#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <signal.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <unistd.h>

#include "nbdkit_abi.h"
#include "overlapping_write.h"

enum { BLOCK_BYTES = 4096, LONGEST_REQUEST_BYTES = 32 << 20 };

/* The file that one connection has open. */
struct lun {
    int fd;
    bool writable;
    /* The name that the client asked for, made safe for the log. */
    char label[NAME_MAX + 1];
};

/* The directory is inherited as a descriptor, so that no rename or link can put another in its place. */
static int directory = -1;

/* Logs errno, and keeps it for nbdkit to send to the client. */
static int fail(const struct lun *lun, const char *action)
{
    int code = errno;
    nbdkit_error("cannot %s '%s': %m", action, lun->label);
    errno = code;
    return -1;
}

static int configure(const char *key, const char *value)
{
    if (strcmp(key, "directory-fd") == 0)
        return nbdkit_parse_int(key, value, &directory);
    nbdkit_error("unknown parameter %s", key);
    return -1;
}

/* While it starts, nbdkit asks for SIGTERM at its parent's death, which it outlives as long as a client is connected. */
static int die_with_parent(void)
{
    return prctl(PR_SET_PDEATHSIG, (unsigned long)SIGKILL);
}

/* Returns a descriptor that pins a LUN without opening it, or -1 with ENOENT if the name is anything else.
 * Opening first and checking afterwards would disturb a FIFO, and checking the name first would race with a rename.
 */
static int find_lun(const char *name)
{
    struct stat file, parent;
    if (strchr(name, '/')) {
        errno = ENOENT;
        return -1;
    }
    int found = openat(directory, name, O_PATH | O_NOFOLLOW | O_CLOEXEC);
    if (found < 0)
        return -1;
    bool known = fstat(found, &file) == 0 && fstat(directory, &parent) == 0;
    /* A file on another device has been mounted over the name. */
    if (known && S_ISREG(file.st_mode) && file.st_dev == parent.st_dev)
        return found;
    int code = known ? ENOENT : errno;
    close(found);
    errno = code;
    return -1;
}

static int list_luns(int read_only, int uses_tls, void *list)
{
    /* Each listing opens the directory anew, since a shared descriptor would share its position. */
    struct dirent **entries;
    int count = scandirat(directory, ".", &entries, NULL, alphasort), result = 0;
    if (count < 0) {
        nbdkit_error("cannot list the directory: %m");
        return -1;
    }
    for (int index = 0; index < count; index++) {
        if (result == 0 && entries[index]->d_type == DT_REG)
            result = nbdkit_add_export(list, entries[index]->d_name, NULL);
        free(entries[index]);
    }
    free(entries);
    return result;
}

/* Opens a pinned file, for reading only if it is a snapshot or may not be written for another reason. */
static void open_found(struct lun *lun, int found, bool read_only)
{
    char path[32];
    snprintf(path, sizeof path, "/proc/self/fd/%d", found);
    /* FUSE asks for no alignment with O_DIRECT. */
    int flags = O_DIRECT | O_CLOEXEC;
    lun->fd = read_only ? -1 : open(path, O_RDWR | flags);
    lun->writable = lun->fd >= 0;
    if (!lun->writable && (read_only || errno == EPERM || errno == EACCES || errno == EROFS))
        lun->fd = open(path, O_RDONLY | flags);
}

static void *open_lun(int read_only)
{
    const char *name = nbdkit_export_name();
    struct lun *lun = name ? calloc(1, sizeof *lun) : NULL;
    if (!lun)
        return NULL;
    for (size_t index = 0; index < NAME_MAX && name[index]; index++)
        lun->label[index] = name[index] >= ' ' && name[index] <= '~' ? name[index] : '?';
    int found = find_lun(name);
    lun->fd = -1;
    if (found >= 0)
        open_found(lun, found, read_only);
    if (lun->fd < 0) {
        if (errno == ENOENT)
            nbdkit_error("the directory has no LUN or snapshot called '%s'", lun->label);
        else
            fail(lun, "open");
        free(lun);
        lun = NULL;
    }
    if (found >= 0)
        close(found);
    return lun;
}

static void close_lun(void *handle)
{
    struct lun *lun = handle;
    close(lun->fd);
    free(lun);
}

static int64_t size_of(void *handle)
{
    struct lun *lun = handle;
    struct stat file;
    return fstat(lun->fd, &file) == 0 ? file.st_size : fail(lun, "find the size of");
}

static int is_writable(void *handle)
{
    return ((struct lun *)handle)->writable;
}

static int always(void *handle)
{
    return true;
}

static int request_sizes(void *handle, uint32_t *least, uint32_t *preferred, uint32_t *most)
{
    *least = 1;
    *preferred = BLOCK_BYTES;
    *most = LONGEST_REQUEST_BYTES;
    return 0;
}

static int transfer(struct lun *lun, bool writes, char *data, uint32_t length, uint64_t offset)
{
    for (uint32_t done = 0; done < length;) {
        ssize_t moved = writes ? overlapping_write(lun->fd, data + done, length - done, offset + done)
                               : pread(lun->fd, data + done, length - done, offset + done);
        /* The end of the file comes early only if it was truncated after the client learnt its size. */
        if (moved == 0)
            errno = EIO;
        if (moved > 0)
            done += moved;
        else if (errno != EINTR)
            return fail(lun, writes ? "write" : "read");
    }
    return 0;
}

static int read_range(void *handle, void *data, uint32_t length, uint64_t offset, uint32_t flags)
{
    return transfer(handle, false, data, length, offset);
}

static int write_range(void *handle, const void *data, uint32_t length, uint64_t offset, uint32_t flags)
{
    return transfer(handle, true, (char *)data, length, offset);
}

/* This covers the writes of every connection to the file. nbdkit also calls it after each request that has FUA. */
static int flush(void *handle, uint32_t flags)
{
    struct lun *lun = handle;
    return fdatasync(lun->fd) == 0 ? 0 : fail(lun, "flush");
}

/* This serves both trim and zero. A client may ask that zeros stay allocated, but lsfs stores none. */
static int discard(void *handle, uint32_t length, uint64_t offset, uint32_t flags)
{
    struct lun *lun = handle;
    int mode = FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE;
    return fallocate(lun->fd, mode, offset, length) == 0 ? 0 : fail(lun, "discard in");
}

static int list_extents(void *handle, uint32_t length, uint64_t offset, uint32_t flags, void *list)
{
    struct lun *lun = handle;
    off_t position = offset, end = offset + length;
    do {
        uint32_t kind = EXTENT_HOLE_OF_ZEROS;
        off_t next = lseek(lun->fd, position, SEEK_DATA);
        if (next == position) {
            kind = EXTENT_DATA;
            next = lseek(lun->fd, position, SEEK_HOLE);
        }
        if (next < 0 && errno != ENXIO && errno != EINVAL)
            return fail(lun, "find holes in");
        if (next < 0 && errno == ENXIO && kind == EXTENT_HOLE_OF_ZEROS) {
            next = end;
        } else if (next <= position) {
            /* The mount cannot tell, or the file changed between the two queries. Data is always a safe answer. */
            kind = EXTENT_DATA;
            next = end;
        }
        if (nbdkit_add_extent(list, position, next - position, kind) < 0)
            return -1;
        position = next;
    } while (position < end && !(flags & REQUEST_ONE_EXTENT));
    return 0;
}

struct plugin_table *plugin_init(void)
{
    static struct plugin_table table = {
        .table_bytes = sizeof table,
        .api_version = API_VERSION,
        .thread_model = THREADS_PARALLEL,
        .name = "lsfs",
        .errno_is_preserved = true,
        .config = configure,
        .after_fork = die_with_parent,
        .list_exports = list_luns,
        .open = open_lun,
        .close = close_lun,
        .get_size = size_of,
        .block_size = request_sizes,
        .can_write = is_writable,
        .can_multi_conn = always,
        .can_fast_zero = always,
        .pread = read_range,
        .pwrite = write_range,
        .flush = flush,
        .trim = discard,
        .zero = discard,
        .extents = list_extents,
    };
    return &table;
}
