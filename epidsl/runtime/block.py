"""A record of numbers and arrays that Python and kernels share, and that kernels pass on as a single pointer.

numba's own records cannot hold arrays; its tuples are copied at every call, and its classes count references.
"""

import ctypes
import inspect
from collections.abc import Iterable
from itertools import accumulate, chain
from operator import attrgetter
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from numba import from_dtype, types

from epidsl.runtime.numba_internals import BlockType

# A block converts whatever sequence it is given, and numba checks the kernels, so to mypy these are anything.
Floats = Annotated[Any, np.float64]
Counts = Annotated[Any, np.int64]
# Unsigned, which spares each look-up the test for an index from the end.
Indices = Annotated[Any, np.uint32]
Flags = Annotated[Any, np.bool_]
Word = Annotated[Any, "unsigned"]

_SCALARS: dict[Any, Any] = {float: types.float64, int: types.int64, Word: types.uint64}
_CTYPES: dict[Any, Any] = {float: ctypes.c_double, int: ctypes.c_int64, Word: ctypes.c_uint64}
# The floats in a line of the processor's cache.
LINE = 8


def aligned_zeros(size: int, first: int = 0) -> np.ndarray:
    """Zeros, of which the one at index `first` starts a cache line, so that no vector straddles two lines."""
    room = np.zeros(size + LINE)
    return room[(-room.ctypes.data // room.itemsize - first) % LINE :][:size]


def flat(rows: Iterable[Iterable]) -> tuple[list[int], list]:
    """Where each row starts, and all the rows end to end."""
    lists = [list(row) for row in rows]
    return [0, *accumulate(map(len, lists))], list(chain.from_iterable(lists))


class Block:
    """The fields are a subclass's annotations. Numbers start at 0 and arrays empty."""

    _numba_type_: ClassVar[BlockType]
    _annotations: ClassVar[dict[str, Any]] = {}
    _arrays: ClassVar[dict[str, Any]]
    _layout: ClassVar[type[ctypes.Structure]]

    def __init_subclass__(cls) -> None:
        cls._annotations = cls._annotations | inspect.get_annotations(cls)
        words: list[tuple[str, Any]] = []
        fields = {}
        for name, kind in cls._annotations.items():
            if kind in _SCALARS:
                fields[name] = len(words), _SCALARS[kind]
                words.append((name, _CTYPES[kind]))
            else:
                fields[name] = len(words), types.Array(from_dtype(np.dtype(*kind.__metadata__)), 1, "C")
                words += [(f"{name} address", ctypes.c_void_p), (f"{name} length", ctypes.c_int64)]
        cls._numba_type_ = BlockType(f"{cls.__module__}.{cls.__name__}", fields)
        cls._layout = type("Layout", (ctypes.Structure,), {"_fields_": words})
        cls._arrays = {name: kind.__metadata__[0] for name, kind in cls._annotations.items() if kind not in _SCALARS}
        for name in cls._annotations.keys() - cls._arrays:
            setattr(cls, name, property(attrgetter(f"_words.{name}")))

    def __init__(self, **values: Any) -> None:
        words = self._layout()
        self.__dict__.update(_words=words, _address=ctypes.addressof(words))
        for name, value in values.items():
            setattr(self, name, value)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self._arrays:
            array = self.__dict__[name] = np.ascontiguousarray(value, self._arrays[name]).ravel()
            setattr(self._words, name + " address", array.ctypes.data)
            setattr(self._words, name + " length", array.size)
        elif name in self._annotations:
            setattr(self._words, name, value)
        else:
            raise AttributeError(name)

    def __getattr__(self, name: str) -> Any:
        """An array of a packed block, at its first use."""
        own = self.__dict__
        if name not in own.get("_spans", ()):
            raise AttributeError(name)
        first, length, kind = own["_spans"][name]
        own[name] = np.frombuffer(own["_memory"], kind, length, first)
        return own[name]

    def packed(self) -> Self:
        """An equal block that lies in one piece of memory with all its arrays, so that `clone` can copy it at once."""
        names = {*vars(self), *vars(self).get("_spans", ())}
        arrays = {name: getattr(self, name) for name in self._arrays if name in names}
        starts = list(accumulate((-(-array.nbytes // 8) for array in arrays.values()), initial=self.word_count()))
        words = [name for name, *_ in self._layout._fields_]
        other, memory = type(self)(), np.zeros(starts[-1], np.int64)
        ctypes.memmove(other._address, self._address, ctypes.sizeof(self._layout))
        other.move_to(memory)
        spans = {
            name: (8 * at, arrays[name].size, arrays[name].dtype) for name, at in zip(arrays, starts, strict=False)
        }
        is_pointer = np.isin(words, [f"{name} address" for name in arrays]).astype(np.int64)
        other.__dict__.update(_memory=memory, _spans=spans, _is_pointer=is_pointer)
        for name, array in arrays.items():
            getattr(other, name)[:] = array
            setattr(other._words, f"{name} address", other._address + spans[name][0])
        return other

    def clone(self, **numbers: float) -> Self:
        """A copy of a packed block and of its arrays, with those numbers changed."""
        other, memory, is_pointer = object.__new__(type(self)), self._memory.copy(), self._is_pointer
        words = self._layout.from_buffer(memory)
        address = ctypes.addressof(words)
        memory[: len(is_pointer)] += is_pointer * (address - self._address)
        other.__dict__.update(_words=words, _address=address, _memory=memory, _spans=self._spans)
        for name, number in numbers.items():
            setattr(words, name, number)
        return other

    def copy(self) -> Self:
        """A block with the same numbers, which shares these arrays until it is given others."""
        other = type(self)()
        ctypes.memmove(other._address, self._address, ctypes.sizeof(self._layout))
        other.__dict__.update({name: array for name, array in vars(self).items() if name in self._annotations})
        return other

    @classmethod
    def word_count(cls) -> int:
        return len(cls._layout._fields_)

    @classmethod
    def number_fields(cls) -> dict[str, tuple[int, np.dtype]]:
        """The word and the type of each field that is not an array."""
        words = enumerate(cls._layout._fields_)
        return {name: (word, np.dtype(kind)) for word, (name, kind, *_) in words if name in cls._annotations}

    def move_to(self, memory: np.ndarray) -> None:
        """From now on the block is the first `word_count` words of `memory`."""
        ctypes.memmove(memory.ctypes.data, self._address, ctypes.sizeof(self._layout))
        self.__dict__.update(_words=self._layout.from_buffer(memory.data), _address=memory.ctypes.data)
