# The locks and atomic counters of code that runs without the GIL.

from libc.stdint cimport int64_t

cdef extern from "<pthread.h>" nogil:
    ctypedef struct pthread_mutex_t:
        pass
    ctypedef struct pthread_cond_t:
        pass
    int pthread_mutex_init(pthread_mutex_t *, void *)
    int lock "pthread_mutex_lock"(pthread_mutex_t *)
    int unlock "pthread_mutex_unlock"(pthread_mutex_t *)
    int pthread_cond_init(pthread_cond_t *, void *)
    int pthread_cond_wait(pthread_cond_t *, pthread_mutex_t *)
    int pthread_cond_signal(pthread_cond_t *)
    int pthread_cond_broadcast(pthread_cond_t *)

cdef extern from * nogil:
    """
    #define atomic_add(counter, amount) __atomic_fetch_add(counter, amount, __ATOMIC_RELAXED)
    #define atomic_take(counter) __atomic_exchange_n(counter, 0, __ATOMIC_RELAXED)
    #define atomic_get(counter) __atomic_load_n(counter, __ATOMIC_RELAXED)
    #define atomic_set(counter, value) __atomic_store_n(counter, value, __ATOMIC_RELAXED)
    #define publish(word, value) \\
        (__atomic_store_n(word, value, __ATOMIC_RELEASE), __atomic_signal_fence(__ATOMIC_SEQ_CST))
    """
    int64_t atomic_add(int64_t *, int64_t)
    int64_t atomic_take(int64_t *)
    int64_t atomic_get(int64_t *)
    void atomic_set(int64_t *, int64_t)
    # A store that keeps its place among the others, for memory that is read after this process has been killed.
    void publish(int64_t *, int64_t)
