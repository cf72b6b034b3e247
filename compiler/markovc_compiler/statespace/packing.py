"""States as bit fields in 64-bit words, and the table that gives each a number."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Keys = NDArray[np.int64]
"""One row a state, one column a word."""
Indices = NDArray[np.int32]

_WORD = 62
_DIRECT_BITS = 23
_DICTIONARY_STATES = 45_000
_CACHED = 1 << 15


class Field(NamedTuple):
    word: int
    shift: int
    width: int
    low: int
    high: int


class Packing:
    def __init__(self, ranges: Mapping[str, tuple[int, int]]) -> None:
        self.fields: dict[str, Field] = {}
        word = used = 0
        for name, (low, high) in ranges.items():
            width = (high - low).bit_length()
            if used + width > _WORD:
                word, used = word + 1, 0
            self.fields[name] = Field(word, used, width, low, high)
            used += width
        self.words, self.bits = word + 1, word * _WORD + used

    def pack(self, states: NDArray[Any]) -> Keys:
        keys = np.zeros((len(states), self.words), dtype=np.int64)
        for column, field in enumerate(self.fields.values()):
            keys[:, field.word] |= (states[:, column].astype(np.int64) - field.low) << field.shift
        return keys

    def column(self, keys: Keys, name: str) -> NDArray[np.int64]:
        word, shift, width, low, _ = self.fields[name]
        column: NDArray[np.int64] = (keys[:, word] >> shift) & ((1 << width) - 1)
        return column + low if low else column

    def unpack(self, keys: Keys) -> NDArray[np.signedinteger]:
        size = max(max(-field.low, field.high) for field in self.fields.values())
        kind = np.int16 if size < 2**14 else np.int32 if size < 2**30 else np.int64
        states = np.empty((len(keys), len(self.fields)), dtype=kind, order="F")
        for first in range(0, len(keys), _CACHED):
            part = slice(first, first + _CACHED)
            for column, name in enumerate(self.fields):
                states[part, column] = self.column(keys[part], name)
        return states

    def everything(self) -> Keys:
        """Each state of the box. It must be small enough for one word."""
        keys = np.zeros(1, dtype=np.int64)
        for field in self.fields.values():
            keys = ((np.arange(field.high - field.low + 1) << field.shift)[:, None] + keys).ravel()
        return keys[:, None]

    def inside(self, states: NDArray[Any]) -> NDArray[np.bool_]:
        lows, highs = np.array([(field.low, field.high) for field in self.fields.values()]).T
        return np.asarray(((states >= lows) & (states <= highs)).all(axis=1))


class Columns(Mapping[str, NDArray[np.int64]]):
    """The variables of packed states, each unpacked when it is first asked for."""

    def __init__(self, packing: Packing, keys: Keys) -> None:
        self._packing, self._keys = packing, keys
        self._unpacked: dict[str, NDArray[np.int64]] = {}

    def __getitem__(self, name: str) -> NDArray[np.int64]:
        if name not in self._unpacked:
            self._unpacked[name] = self._packing.column(self._keys, name)
        return self._unpacked[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._packing.fields)

    def __len__(self) -> int:
        return len(self._packing.fields)


class StateTable:
    """Numbers states as they come.

    Short keys index an array. Longer ones go to a dictionary while they are few, and then to a
    compiled hash table, which is worth the time that Numba takes to load; sooner if the chain is
    built for `solving`, which will load Numba anyway.
    """

    def __init__(self, packing: Packing, solving: bool = False) -> None:
        self._few = _DICTIONARY_STATES // (4 if solving else 1)
        self._keys = np.empty((1024, packing.words), dtype=np.int64)
        self._size = 0
        direct = packing.bits <= _DIRECT_BITS
        self._direct = np.zeros(1 << packing.bits, dtype=np.int32) if direct else None
        self._dictionary: dict[Any, int] = {}
        self._slots: Indices | None = None

    def __len__(self) -> int:
        return self._size

    @property
    def keys(self) -> Keys:
        return self._keys[: self._size]

    def add(self, keys: Keys) -> Indices:
        """The number of each state. New ones get the next numbers, in the order that they come."""
        if (needed := self._size + len(keys)) > len(self._keys):
            grown = np.empty((4 * needed, keys.shape[1]), dtype=np.int64)
            grown[: self._size] = self.keys
            self._keys = grown
        if self._direct is not None:
            return self._add_directly(keys[:, 0], self._direct)
        if self._slots is None and self._size + len(keys) // 8 < self._few:
            return self._add_to_dictionary(keys)
        return self._add_by_hash(np.ascontiguousarray(keys))

    def _add_directly(self, keys: NDArray[np.int64], table: Indices) -> Indices:
        fresh = keys[table[keys] == 0]
        order = np.arange(len(fresh), dtype=np.int32)
        # Of several writes to one slot the last stays, so writing backwards keeps the first.
        table[fresh[::-1]] = order[::-1]
        fresh = fresh[table[fresh] == order]
        table[fresh] = self._size + 1 + order[: len(fresh)]
        self._keys[self._size : self._size + len(fresh), 0] = fresh
        self._size += len(fresh)
        return np.asarray(table[keys] - 1, dtype=np.int32)

    def _add_to_dictionary(self, keys: Keys) -> Indices:
        known = self._dictionary
        rows = keys[:, 0].tolist() if keys.shape[1] == 1 else map(tuple, keys.tolist())
        indices = np.array([known.setdefault(row, len(known)) for row in rows], dtype=np.int32)
        self._keys[indices], self._size = keys, len(known)
        return indices

    def _add_by_hash(self, keys: Keys) -> Indices:
        from markovc_compiler.statespace.hashing import insert

        if self._slots is None or 2 * self._size + len(keys) >= len(self._slots):
            self._slots = np.zeros(2 << (2 * self._size + len(keys)).bit_length(), np.int32)
            self._dictionary.clear()
            insert(self._slots, self._keys, 0, self.keys)
        indices, self._size = insert(self._slots, self._keys, self._size, keys)
        return indices
