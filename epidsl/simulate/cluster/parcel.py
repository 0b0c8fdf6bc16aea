"""A study as bytes: the model's text, its tables and its checked network, so that a worker reads no file."""

import pickle
import zlib
from functools import cache
from io import BytesIO
from typing import Any

import cloudpickle  # type: ignore[import-untyped]
import sympy

_CACHED_FUNCTION = type(cache(abs))


def pack(study: object) -> bytes:
    image = BytesIO()
    _Packer(image).dump(study)
    return zlib.compress(image.getbuffer(), 1)


def unpack(parcel: bytes) -> Any:
    return pickle.loads(zlib.decompress(parcel))


class _Packer(cloudpickle.Pickler):
    def reducer_override(self, thing: Any) -> Any:
        # sympy would simplify these as it reads them back, and so cancel I/I or reorder a sum.
        if isinstance(thing, sympy.Add | sympy.Mul | sympy.Pow):
            return _as_written, (type(thing), thing.args)
        if isinstance(thing, _CACHED_FUNCTION):
            return cache, (thing.__wrapped__,)
        return super().reducer_override(thing)


def _as_written(operation: type, operands: tuple) -> sympy.Expr:
    return operation(*operands, evaluate=False)
