from cpython.ref cimport PyObject
from libc.stdint cimport int64_t

from engine.encoding.frames cimport Frames

cdef enum:
    MOST_VIEWS = 1024

cdef struct View:
    bint is_shown
    int64_t number, size
    int64_t root, patch_root
    int height, patch_height
    # The LUN's two slot tables.
    PyObject *active
    PyObject *frozen


cdef class Views:
    cdef readonly Frames frames
    cdef View views[MOST_VIEWS]
    cdef list held

    cdef inline View *find(self, int64_t number) noexcept nogil:
        cdef View *view = &self.views[number & MOST_VIEWS - 1]
        return view if view.is_shown and view.number == number else NULL
