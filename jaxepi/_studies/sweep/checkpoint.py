"""A sweep's results so far, in a file that survives an interruption at any byte.

After a line that identifies the sweep come blocks: the number of the first point, how many there are, a checksum, and
their records. Blocks are only ever appended, and reading stops at the first that is not whole.
"""

import contextlib
import hashlib
import math
import os
import struct
import time
import zlib
from collections.abc import Iterator

import jax
import numpy as np

from ..._errors import DataError, JaxepiError
from ..._files import PathLike
from ..._numerics.precision import by_precision
from .chunks import Evaluator

_MARK = b"jaxepi sweep 1 "
_BLOCK = struct.Struct("<QQI")
_SECONDS_BETWEEN_SYNCS = 10


def identity(evaluate: Evaluator) -> str:
    """A digest of the model's numbers, the points and the form of the output."""
    points = evaluate.points
    digest = hashlib.sha256(repr((list(points.values), points.shape, evaluate.record.descr)).encode())
    for array in (*points.values.values(), *jax.tree.leaves(evaluate.model)):
        digest.update(np.asarray(array).tobytes())
    return digest.hexdigest()


class Checkpoint:
    """Opening one creates the file, or copies what it holds into `records` and counts that in `done`."""

    def __init__(self, path: PathLike, evaluate: Evaluator, records: np.ndarray):
        self._path, self._records, self._synced = path, records, time.monotonic()
        self.done = 0
        if os.path.exists(path) and not os.path.isfile(path):
            raise JaxepiError(f"Cannot write {path}: it is not a regular file. Give a file's name.")
        heading = _MARK + identity(evaluate).encode() + b"\n"
        with self._explained(), contextlib.ExitStack() as on_failure:
            self._file = on_failure.enter_context(open(path, "a+b"))
            self._file.seek(0)
            found = self._file.read(len(heading))
            if not heading.startswith(found):
                raise self._foreign("holds a different sweep" if found.startswith(_MARK) else "is not a saved sweep")
            end = self._read_blocks() if found == heading else 0
            if self.done and not _reproduces(evaluate, records[: self.done]):
                raise self._foreign("holds the results of a different function or model")
            self._file.truncate(end)
            if not end:
                self._file.write(heading)
            on_failure.pop_all()

    def append(self, span: range) -> None:
        content = self._records[span.start : span.stop].tobytes()
        with self._explained():
            self._file.write(_BLOCK.pack(span.start, len(span), zlib.crc32(content)) + content)
            self._file.flush()
            if time.monotonic() - self._synced > _SECONDS_BETWEEN_SYNCS:
                os.fsync(self._file.fileno())
                self._synced = time.monotonic()

    def close(self) -> None:
        with self._explained():
            self._file.close()

    def _read_blocks(self) -> int:
        """Where the last whole block ends."""
        records, end = self._records, self._file.tell()
        while len(head := self._file.read(_BLOCK.size)) == _BLOCK.size:
            start, count, checksum = _BLOCK.unpack(head)
            if start != self.done or not 0 < count <= len(records) - start:
                break
            content = self._file.read(count * records.itemsize)
            if len(content) != count * records.itemsize or zlib.crc32(content) != checksum:
                break
            records[start : start + count] = np.frombuffer(content, records.dtype)
            self.done, end = start + count, self._file.tell()
        return end

    def _foreign(self, problem: str) -> DataError:
        return DataError(f"{self._path} {problem}, so it was left as it is. Delete it, or give another name.")

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as cause:
            raise JaxepiError(f"Cannot write {self._path}: {cause.strerror or cause}. Check the folder.") from None


def _reproduces(evaluate: Evaluator, saved: np.ndarray) -> bool:
    """A function has no name that says what it computes, so a spread of the saved points is computed again."""
    numbers = np.linspace(0, len(saved) - 1, min(math.prod(evaluate.shape), len(saved))).round().astype(int)
    fresh, tolerance = evaluate(numbers), by_precision(1e-7, 1e-3)
    for field in saved.dtype.names or ():
        old, new = saved[field][numbers], fresh[field]
        scale = np.abs(1.0 * new[np.isfinite(new)]).max(initial=0.0)
        if not np.allclose(old, new, rtol=tolerance, atol=1e-3 * tolerance * scale, equal_nan=True):
            return False
    return True
