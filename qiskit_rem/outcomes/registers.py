"""Splitting joined shots into the registers of a sampler's result."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from qiskit.primitives import BitArray, DataBin

from qiskit_rem._types import Words
from qiskit_rem.labels import select
from qiskit_rem.outcomes import bits
from qiskit_rem.outcomes.facts import Facts
from qiskit_rem.outcomes.marked import mark


def to_data(
    registers: Sequence[tuple[str, int]],
    shape: tuple[int, ...],
    shots: Words,
    facts: Facts | None = None,
) -> DataBin:
    """`shots` has the shape (points, shots, words), and holds the first register lowest."""
    flat, width = shots.reshape(-1, shots.shape[2]), sum(size for _, size in registers)
    start, arrays = 0, {}
    for name, size in registers:
        own, start = range(start, start + size), start + size
        if not size:
            arrays[name] = BitArray(np.zeros((*shape, shots.shape[1], 0), np.uint8), 0)
            continue
        words = flat if size == width else bits.take(flat, own)
        arrays[name] = bits.to_bit_array(words, size, (*shape, shots.shape[1]))
        if facts is not None:
            qubits = facts.qubits and select(facts.qubits, own)
            arrays[name] = mark(arrays[name], replace(facts, qubits=qubits))
    return DataBin(**arrays, shape=shape)
