"""A stand-in for IBM's service: its rules for jobs, with Aer behind them."""

import json

from qiskit.primitives import BaseSamplerV2, PrimitiveResult, SamplerPubResult
from qiskit.primitives.containers.sampler_pub import SamplerPub
from qiskit_ibm_runtime import RuntimeDecoder, RuntimeEncoder

from tests.support import aer_sampler


def through_json(value):
    return json.loads(json.dumps(value, cls=RuntimeEncoder), cls=RuntimeDecoder)


class CloudJob:
    def __init__(self, number, result, state):
        self._id, self._result, self.state, self.fetches = f"job-{number}", result, state, 0

    def job_id(self):
        return self._id

    def status(self):
        return self.state

    def cancel(self):
        self.state = "CANCELLED"

    def usage(self):
        return 7

    def result(self, timeout=None):
        self.fetches += 1
        if self.state == "QUEUED" and timeout is not None:
            raise TimeoutError(self._id)
        if self.state in ("ERROR", "CANCELLED"):
            raise RuntimeError(f"{self._id} ended as {self.state}")
        self.state = "DONE"
        return through_json(self._result)


class Cloud(BaseSamplerV2):
    """New jobs start in `state`, and `damage` may alter their list of PUB results."""

    default_shots = 4096

    def __init__(self, sampler=None, limit=10_000_000):
        self._sampler, self._limit = sampler or aer_sampler(), limit
        self.jobs, self.submitted = [], []
        self.state, self.damage = "DONE", lambda pubs: pubs

    def run(self, pubs, *, shots=None):
        pubs = [SamplerPub.coerce(pub, shots or self.default_shots) for pub in pubs]
        assert len({pub.shots for pub in pubs}) == 1, "a job needs PUBs, all of equal shots"
        assert 0 < sum(pub.size * pub.shots for pub in pubs) <= self._limit
        self.submitted.append(pubs)
        sent = [
            (through_json(pub.circuit), pub.parameter_values.as_array(pub.circuit.parameters))
            for pub in pubs
        ]
        self._sampler._seed += 10**7
        results = [
            SamplerPubResult(pub.data, {"circuit_metadata": pub.metadata["circuit_metadata"]})
            for pub in self._sampler.run(sent, shots=pubs[0].shots).result()
        ]
        self.jobs.append(
            CloudJob(len(self.jobs), PrimitiveResult(self.damage(results)), self.state)
        )
        return self.jobs[-1]

    def executions(self, job=-1):
        return sum(pub.size * pub.shots for pub in self.submitted[job])
