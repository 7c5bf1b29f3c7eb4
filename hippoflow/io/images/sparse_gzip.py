"""Write gzip for volumes that are nearly all zeros.

A long run of zeros is not compressed again: its deflate blocks are made once and repeated. Against
gzip at level 1, a scan's images take 0.04 in place of 0.14 core-seconds, and half the space. The
result is one ordinary gzip member. zlib compresses the rest, since ISA-L's bytes depend on the
processor.
"""

import io
import struct
import zlib
from functools import cache
from typing import Any, BinaryIO

import numpy as np
from isal.isal_zlib import crc32

_HEADER = b"\x1f\x8b\x08\x00" + bytes(4) + b"\x04\xff"  # no name, time or system
_BLOCK = 4096
_SHORTEST_RUN = 4 * _BLOCK
_LONGEST_PIECE = 64 * _BLOCK


class SparseGzipWriter(io.RawIOBase):
    """A stream that can only be appended to. Closing it leaves `target` open."""

    def __init__(self, target: BinaryIO) -> None:
        self._target = target
        self._deflate = zlib.compressobj(1, wbits=-15)
        self._checksum = self._length = self._zeros = 0
        target.write(_HEADER)

    def writable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._length

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        if (offset, whence) != (self._length, io.SEEK_SET):
            raise io.UnsupportedOperation("A gzip stream is written in order.")
        return offset

    def write(self, content: Any) -> int:
        data = memoryview(content).cast("B")
        self._checksum = crc32(data, self._checksum)
        self._length += len(data)
        start, stop = _span_of_values(data)
        self._zeros += start
        if start < stop:
            self._write_zeros()
            self._target.write(self._deflate.compress(data[start:stop]))
            self._zeros = len(data) - stop
        return len(data)

    def close(self) -> None:
        if not self.closed:
            super().close()
            self._write_zeros()
            self._target.write(self._deflate.flush())
            self._target.write(struct.pack("<II", self._checksum, self._length % 2**32))

    def _write_zeros(self) -> None:
        if self._zeros >= _SHORTEST_RUN:
            # After a full flush nothing refers back, so other blocks can be put in between.
            self._target.write(self._deflate.flush(zlib.Z_FULL_FLUSH))
            piece = _LONGEST_PIECE
            while piece >= _BLOCK:
                count, self._zeros = divmod(self._zeros, piece)
                self._target.write(_deflated_zeros(piece) * count)
                piece //= 2
        self._target.write(self._deflate.compress(bytes(self._zeros)))
        self._zeros = 0


def _span_of_values(data: memoryview) -> tuple[int, int]:
    """Bounds outside which all is zero. Both are the length if there is nothing else."""
    values = np.frombuffer(data, np.uint8)
    if not values.size or not values.max():
        return values.size, values.size
    used = np.flatnonzero(np.maximum.reduceat(values, np.arange(0, values.size, _BLOCK)))
    return int(used[0]) * _BLOCK, min(int(used[-1] + 1) * _BLOCK, values.size)


@cache
def _deflated_zeros(length: int) -> bytes:
    deflate = zlib.compressobj(6, wbits=-15)
    return deflate.compress(bytes(length)) + deflate.flush(zlib.Z_FULL_FLUSH)
