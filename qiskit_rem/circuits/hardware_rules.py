"""What IBM's guides say that its hardware rejects, although its client sends it."""

import math
from collections.abc import Iterator

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterExpression

from qiskit_rem._types import Floats
from qiskit_rem.labels import is_measurement


def unsupported_constructs(circuit: QuantumCircuit, values: Floats) -> Iterator[str]:
    """`values` has the shape (points, parameters). A construct may be named several times."""
    column = {parameter: k for k, parameter in enumerate(circuit.parameters)}

    def angles(angle: float | ParameterExpression) -> list[float]:
        if not isinstance(angle, ParameterExpression):
            return [angle]
        used = list(angle.parameters)
        if not column.keys() >= set(used):
            return []
        rows = np.unique(values[:, [column[parameter] for parameter in used]], axis=0)
        return [float(angle.bind(dict(zip(used, row)))) for row in rows]

    def walk(block: QuantumCircuit, in_branch: bool) -> Iterator[str]:
        for instruction in block.data:
            if instruction.is_control_flow():
                conditional = instruction.name in ("if_else", "switch_case")
                if conditional and in_branch:
                    yield "a condition inside a branch"
                for inner in instruction.operation.blocks:
                    yield from walk(inner, in_branch or conditional)
            elif in_branch and (instruction.name == "reset" or is_measurement(instruction.name)):
                yield "a reset or a measurement inside a branch"
            elif instruction.name == "rzz" and not all(
                0 <= angle <= math.pi / 2 + 1e-10 for angle in angles(instruction.params[0])
            ):
                yield "an rzz gate whose angle is not between 0 and pi/2"

    return walk(circuit, False)
