#!/usr/bin/env python3
"""Sends files to the `receive` example through a shared heap.

Usage: send.py LIBRARY HEAP_NAME FILE...
"""

import ctypes
import sys
from ctypes import POINTER, byref, c_char_p, c_size_t, c_uint32, c_uint64, c_void_p
from pathlib import Path

HEAP_SIZE = 64 << 20


def load(path: str) -> ctypes.CDLL:
    library = ctypes.CDLL(path)
    library.hq_last_error.restype = c_char_p
    library.hq_pointer.argtypes = [c_void_p, c_uint64]
    library.hq_pointer.restype = c_void_p
    library.hq_close.argtypes = [c_void_p]
    library.hq_close.restype = None

    def check(status: int, _function: object, _arguments: object) -> int:
        if status != 0:
            raise OSError(library.hq_last_error().decode(errors="replace"))
        return status

    for function, arguments in [
        (library.hq_open_named, [c_char_p, c_size_t, c_uint32, POINTER(c_void_p)]),
        (library.hq_queue_open, [c_void_p, c_char_p, POINTER(c_uint64)]),
        (library.hq_allocate, [c_void_p, c_size_t, c_size_t, POINTER(c_uint64)]),
        (library.hq_send, [c_void_p, c_uint64, c_uint64]),
    ]:
        function.argtypes = arguments
        function.errcheck = check
    return library


def send_files(library: ctypes.CDLL, heap_name: str, paths: list[str]) -> None:
    heap, queue, block = c_void_p(), c_uint64(), c_uint64()
    library.hq_open_named(heap_name.encode(), HEAP_SIZE, 0, byref(heap))
    library.hq_queue_open(heap, b"files", byref(queue))
    for path in paths:
        contents = Path(path).read_bytes()
        library.hq_allocate(heap, len(contents), 0, byref(block))
        ctypes.memmove(library.hq_pointer(heap, block), contents, len(contents))
        library.hq_send(heap, queue, block)
    # After an error the handle stays open, so that this process counts as dead and its block is reclaimed.
    library.hq_close(heap)


if __name__ == "__main__":
    if len(sys.argv) < 4:
        sys.exit(__doc__)
    try:
        send_files(load(sys.argv[1]), sys.argv[2], sys.argv[3:])
    except OSError as error:
        sys.exit(f"send.py: {error}")
