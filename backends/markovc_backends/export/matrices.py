"""The generator with its state table, as a NumPy archive and in the Matrix Market format.

Both layouts are described in docs/studies.md. A change to either may only add to it.
"""

from __future__ import annotations

import io
import json
from typing import Any

import numpy as np

from markovc_compiler import progress
from markovc_compiler.expressions.scalar import to_float
from markovc_compiler.expressions.tree import Value
from markovc_compiler.model import Model
from markovc_compiler.statespace.chain import Chain

FORMAT_VERSION = 1
_BLOCK = 1 << 16


def _plain(value: Value) -> Any:
    if isinstance(value, tuple):
        return [_plain(entry) for entry in value]
    number = to_float(value)
    return number if np.isfinite(number) else None


def _about(model: Model, chain: Chain) -> str:
    """What the arrays leave unsaid, as JSON on one line of ASCII."""
    labels = {v.name: {str(x): word for x, word in v.labels} for v in model.variables if v.labels}
    about = {
        "name": model.name,
        "variables": chain.variables,
        "labels": labels,
        "parameters": {name: _plain(value) for name, value in model.values.items()},
        "truncated": sorted(chain.cut),
    }
    return json.dumps(about, allow_nan=False)


def npz(model: Model, chain: Chain) -> bytes:
    """What `scipy.sparse.save_npz` writes for Q in CSR form, and the states beside it."""
    generator, archive = chain.generator(), io.BytesIO()
    generator.sort_indices()
    np.savez_compressed(
        archive,
        format=np.array(b"csr"),
        _is_array=np.array(True),
        shape=np.array(generator.shape),
        data=generator.data,
        indices=generator.indices,
        indptr=generator.indptr,
        markovc_format=np.array(FORMAT_VERSION),
        states=np.ascontiguousarray(chain.states, dtype=np.int64),
        variables=np.array(chain.variables),
        initial=chain.initial,
        about=np.array(_about(model, chain)),
    )
    return archive.getvalue()


def matrix_market(model: Model, chain: Chain) -> bytes:
    """Q in coordinate form. The states are in its comments, so one file holds everything."""
    generator, size, out = chain.generator(), len(chain), io.BytesIO()
    generator.sort_indices()
    entries = generator.tocoo()

    def write(*lines: str) -> None:
        out.write("".join(f"{line}\n" for line in lines).encode())

    write("%%MatrixMarket matrix coordinate real general", f"% markovc_format {FORMAT_VERSION}")
    write(f"% about {_about(model, chain)}")
    write(*(f"% initial {i + 1} {float(chain.initial[i])!r}" for i in chain.initial.nonzero()[0]))
    for first in range(0, size, _BLOCK):
        rows = enumerate(chain.states[first : first + _BLOCK].tolist(), first + 1)
        write(*(f"% state {i} {' '.join(map(str, state))}" for i, state in rows))
        progress.report("writing states", first, size)
    write(f"{size} {size} {entries.nnz}")
    for first in range(0, entries.nnz, _BLOCK):
        columns = (c[first : first + _BLOCK].tolist() for c in (*entries.coords, entries.data))
        write(*(f"{i + 1} {j + 1} {q!r}" for i, j, q in zip(*columns, strict=True)))
        progress.report("writing rates", first, entries.nnz)
    return out.getvalue()
