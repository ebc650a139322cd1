/* A queue of short replies. One thread posts them, and that thread or one other sends them.
 *
 * The semaphore counts letters that nobody has taken. A count with no letter behind it is the dismissal.
 */
#include <errno.h>
#include <linux/fuse.h>
#include <sched.h>
#include <semaphore.h>
#include <stdatomic.h>
#include <string.h>
#include <unistd.h>

enum { COURIER_LETTERS = 16, COURIER_BYTES = 4096, COURIER_YIELDS = 100, COURIER_DISMISSED = -1 };

typedef struct {
    atomic_int full;
    struct fuse_out_header header;
    char body[COURIER_BYTES];
} Letter;

typedef struct {
    Letter letters[COURIER_LETTERS];
    unsigned posted;
    atomic_uint taken;
    sem_t waiting;
    int descriptor;
} Courier;

/* The rest of it must be zeros. */
static inline void courier_open(Courier *courier, int descriptor)
{
    courier->descriptor = descriptor;
    sem_init(&courier->waiting, 0, 0);
}

/* Returns 0 if the caller must send the reply itself. */
static inline int courier_post(Courier *courier, const struct fuse_out_header *header, const void *body)
{
    Letter *letter = &courier->letters[courier->posted % COURIER_LETTERS];
    size_t length = header->len - sizeof *header;
    if (length > COURIER_BYTES || letter->full)
        return 0;
    letter->header = *header;
    memcpy(letter->body, body, length);
    letter->full = 1;
    courier->posted++;
    sem_post(&courier->waiting);
    return 1;
}

/* For the holder of a count. Returns 0, an errno or COURIER_DISMISSED. */
static inline int courier_send(Courier *courier)
{
    Letter *letter = &courier->letters[courier->taken++ % COURIER_LETTERS];
    if (!letter->full)
        return COURIER_DISMISSED;
    int error = write(courier->descriptor, &letter->header, letter->header.len) < 0 ? errno : 0;
    letter->full = 0;
    /* The request was aborted, or the file system unmounted. */
    return error == ENOENT || error == ENODEV ? 0 : error;
}

/* For the poster: sends the letters that nobody has taken. Returns 0 or an errno. */
static inline int courier_help(Courier *courier)
{
    int error = 0;
    while (!error && !sem_trywait(&courier->waiting))
        error = courier_send(courier);
    return error;
}

/* The poster's last call. */
static inline void courier_dismiss(Courier *courier) { sem_post(&courier->waiting); }

/* For the other thread: sends letters until all are sent and it is dismissed. Returns 0 or an errno. */
static inline int courier_run(Courier *courier)
{
    int error = 0;
    while (!error) {
        /* Waking this thread would cost the poster as much as the reply itself, so it lingers. */
        for (int yields = 0; sem_trywait(&courier->waiting); sched_yield())
            if (++yields > COURIER_YIELDS && !sem_wait(&courier->waiting))
                break;
        error = courier_send(courier);
    }
    return error == COURIER_DISMISSED ? 0 : error;
}
