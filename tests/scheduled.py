"""A device that schedules circuits as late as possible, and whose qubits decay while they wait.

It shares no code with the package. It follows each shot's state vector, so it suits few qubits.
"""

import numpy as np
from qiskit.primitives import BaseSamplerV2, BitArray, DataBin, PrimitiveResult, SamplerPubResult
from qiskit.primitives.containers.sampler_pub import SamplerPub

from tests.device import Finished

# In microseconds. Gates take no time, so that the flips themselves change nothing.
T1, READOUT = 10.0, 2.0


def schedule(circuit):
    """Each instruction with its qubits, and the times at which it starts and ends."""
    free, steps = dict.fromkeys((*circuit.qubits, *circuit.clbits), 0.0), []
    for step in reversed(circuit.data):
        wires = (*step.qubits, *step.clbits)
        end = min(free[wire] for wire in wires)
        length = step.params[0] if step.name == "delay" else READOUT * ("measure" in step.name)
        free.update(dict.fromkeys(wires, end - length))
        steps.append((step, [circuit.find_bit(q).index for q in step.qubits], end - length, end))
    steps.reverse()
    return sorted(steps, key=lambda entry: (round(entry[2], 9), "measure" in entry[0].name))


class ScheduledDevice(BaseSamplerV2):
    """`read(qubit, states, rng)` misreads a qubit, given true states of shape (shots, width)."""

    def __init__(self, width, seed, read=lambda qubit, states, rng: states[:, qubit]):
        self.width, self.read, self.rng = width, read, np.random.default_rng(seed)
        self.ones = np.arange(2**width) >> np.arange(width)[:, None] & 1 == 1
        self.circuits = []

    def run(self, pubs, *, shots=None):
        pubs = [SamplerPub.coerce(pub, shots or 1024) for pub in pubs]
        self.circuits += [pub.circuit for pub in pubs]
        return Finished(PrimitiveResult([self._run(pub) for pub in pubs]))

    def _run(self, pub):
        circuit, count = pub.circuit, pub.size * pub.shots
        rows = pub.parameter_values.as_array(circuit.parameters).reshape(pub.size, -1)
        angles = dict(zip(circuit.parameters, rows.repeat(pub.shots, axis=0).T))
        self.state = np.tile(np.eye(1, 2**self.width, dtype=complex), (count, 1))
        memory, since = np.zeros((count, circuit.num_clbits), bool), {}
        for step, on, start, end in schedule(circuit):
            if step.name in ("barrier", "delay"):
                continue
            for qubit in on:
                self._decay(qubit, start - since.get(qubit, start))
                since[qubit] = end
            if step.name in ("measure", "measure_reset", "reset"):
                found = self._collapse(on[0])
                if step.clbits:
                    reading = self.read(on[0], self._glimpse(), self.rng)
                    memory[:, circuit.find_bit(step.clbits[0]).index] = reading
                if "reset" in step.name:
                    self.state[found] = self._flipped(on[0])[found]
            elif step.name == "rz":
                angle = np.reshape(angles.get(step.params[0], step.params[0]), (-1, 1))
                self.state *= np.exp(1j * angle * self.ones[on[0]])
            elif step.name == "cx":
                self.state = np.where(self.ones[on[0]], self._flipped(on[1]), self.state)
            else:
                matrix, own = step.operation.to_matrix(), self.ones[on[0]].astype(int)
                self.state = matrix[own, own] * self.state + matrix[own, 1 - own] * self._flipped(
                    on[0]
                )
        memory = memory.reshape(*pub.shape, pub.shots, -1)
        data = {
            register.name: BitArray.from_bool_array(
                memory[..., [circuit.find_bit(bit).index for bit in register]], order="little"
            )
            for register in circuit.cregs
        }
        return SamplerPubResult(
            DataBin(**data, shape=pub.shape), {"circuit_metadata": circuit.metadata}
        )

    def _flipped(self, qubit):
        return self.state[:, np.arange(2**self.width) ^ 1 << qubit]

    def _happens(self, qubit, share=1.0):
        return self.rng.random(len(self.state)) < share * (abs(self.state) ** 2 @ self.ones[qubit])

    def _become(self, state):
        self.state = state / np.linalg.norm(state, axis=1, keepdims=True)

    def _collapse(self, qubit):
        found = self._happens(qubit)
        self._become(self.state * (self.ones[qubit] == found[:, None]))
        return found

    def _decay(self, qubit, time):
        if time > 1e-9:
            kept, one = np.exp(-time / T1), self.ones[qubit]
            stayed, fell = self.state * np.where(one, kept**0.5, 1), self._flipped(qubit) * ~one
            self._become(np.where(self._happens(qubit, 1 - kept)[:, None], fell, stayed))

    def _glimpse(self):
        """A draw of all qubits' values, which leaves the state as it is."""
        edges = (abs(self.state) ** 2).cumsum(axis=1)[:, :-1]
        return self.ones.T[(edges <= self.rng.random((len(edges), 1))).sum(axis=1)]
