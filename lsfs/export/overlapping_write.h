/* A pwrite that lets other threads write the same file meanwhile.
 *
 * FUSE holds a file's lock for the whole of a direct pwrite, so nbdkit's threads would reach the daemon one at a
 * time. For an asynchronous write it holds the lock only until the request is queued.
 */

#include <errno.h>
#include <linux/aio_abi.h>
#include <pthread.h>
#include <stdint.h>
#include <sys/syscall.h>
#include <unistd.h>

/* Writers beyond this many take turns, so that the host's allowance of contexts is left to others. */
enum { MOST_CONTEXTS = 64 };

/* Each write borrows a context. They are kept for reuse, since destroying one takes milliseconds. */
static struct {
    pthread_mutex_t lock;
    aio_context_t idle[MOST_CONTEXTS];
    int idle_count, attempts;
} contexts = {.lock = PTHREAD_MUTEX_INITIALIZER};

/* Returns 0 if no context is to be had. */
static aio_context_t borrow_context(void)
{
    aio_context_t context = 0;
    pthread_mutex_lock(&contexts.lock);
    if (contexts.idle_count > 0) {
        context = contexts.idle[--contexts.idle_count];
    } else if (contexts.attempts < MOST_CONTEXTS) {
        contexts.attempts++;
        if (syscall(SYS_io_setup, 1L, &context) < 0)
            context = 0;
    }
    pthread_mutex_unlock(&contexts.lock);
    return context;
}

static void return_context(aio_context_t context)
{
    pthread_mutex_lock(&contexts.lock);
    contexts.idle[contexts.idle_count++] = context;
    pthread_mutex_unlock(&contexts.lock);
}

/* Returns what pwrite would, once the write has ended. */
static ssize_t overlapping_write(int fd, const void *data, size_t length, off_t offset)
{
    struct iocb request = {
        .aio_lio_opcode = IOCB_CMD_PWRITE,
        .aio_fildes = fd,
        .aio_buf = (uintptr_t)data,
        .aio_nbytes = length,
        .aio_offset = offset,
    };
    struct iocb *requests[] = {&request};
    struct io_event outcome;
    aio_context_t context = borrow_context();
    if (!context)
        return pwrite(fd, data, length, offset);
    if (syscall(SYS_io_submit, context, 1L, requests) != 1) {
        return_context(context);
        return pwrite(fd, data, length, offset);
    }
    while (syscall(SYS_io_getevents, context, 1L, 1L, &outcome, NULL) != 1) {
        if (errno != EINTR) {
            /* This waits for the write, which must not outlive the caller's buffer. */
            syscall(SYS_io_destroy, context);
            errno = EIO;
            return -1;
        }
    }
    return_context(context);
    if (outcome.res >= 0)
        return outcome.res;
    errno = -outcome.res;
    return -1;
}
