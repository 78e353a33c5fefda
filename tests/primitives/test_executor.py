"""Jobs, results and items of IBM's Executor, live and downloaded."""

import json

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.circuit import Parameter

import qiskit_rem as rem
from tests.primitives.test_coverage import assert_standard_normal
from tests.service import Service
from tests.support import MODEL, RATES, shares

# Qubits 0 and 2 are never read, so a wrong guess at the qubits would show.
DEVICE = rem.TensorProductModel.from_error_rates(
    [(0.3, 0), (0.02, 0.1), (0, 0.3), *[(0.02, 0.1)] * 2]
)
ANGLES = np.array([0.0, 1.0, np.pi])


def run(service, shape, angles):
    """Qubit 3 is 1, and qubit 1 is turned by `angles`, in a program with twirled measurements."""
    from qiskit_ibm_runtime import Executor, QuantumProgram
    from samplomatic import Twirl, build

    circuit = QuantumCircuit(5)
    circuit.add_register(pair := ClassicalRegister(2, "z"), single := ClassicalRegister(1, "a"))
    with circuit.box([Twirl()]):
        circuit.x(3)
        circuit.rx(Parameter("angle"), 1)
        circuit.measure([3, 4, 1], [*pair, *single])
    template, samplex = build(circuit)
    program, arguments = QuantumProgram(shots=64), {"parameter_values": angles[..., None]}
    program.append_samplex_item(template, samplex=samplex, samplex_arguments=arguments, shape=shape)
    return Executor(service.backend).run(program), template


@pytest.mark.parametrize(("shape", "angles"), [((48, 3), ANGLES), ((3, 48), ANGLES[:, None])])
def test_randomisations_are_pooled_and_a_sweep_is_kept_on_any_axis(shape, angles, tmp_path):
    service = Service()
    job, _ = run(service, shape, angles)
    live, downloaded = (
        rem.mitigate_result(source, model=DEVICE)[0]
        for source in (service.job(job.job_id()), rem.load(service.download("job0", tmp_path)))
    )
    assert (live.data.shape, live.metadata["shots"], live.qubits) == ((3,), 48 * 64, (3, 4, 1))
    assert (live.data.z, live.data.a) == (downloaded.data.z, downloaded.data.a)
    for point, angle in enumerate(ANGLES):
        found = live.expectation_value("ZZZ", point)
        assert abs(found.value + np.cos(angle)) < 4 * found.std_error < 0.15


def test_the_program_tells_a_result_which_axis_is_swept():
    service = Service()
    job, _ = run(service, (3, 48), ANGLES[:, None])
    assert rem.mitigate_result(job.result(), service.program("job0"), DEVICE)[0].data.shape == (3,)


def test_functions_on_counts_take_a_job_its_result_and_its_item():
    job, template = run(Service(), (64,), np.array(np.pi))
    result = job.result()
    backwards = dict(reversed(list(result[0].items())))
    sources = [(job, None), (result, template), (result[0], template), (backwards, template)]
    estimates = {rem.probability(source, "101", DEVICE, qubits) for source, qubits in sources}
    (found,) = estimates
    assert abs(found.value - 1) < 4 * found.std_error < 0.07
    assert rem.mitigate(job, DEVICE)["101"] > 0.95
    assert shares(rem.mitigate_result(result[0], [template], DEVICE)[0].data.z)["01"] > 0.95
    with pytest.raises(rem.MitigationError, match="record qubits"):
        rem.mitigate(job, DEVICE, [0, 1, 2])


def twirled_item(rounds, rng):
    flips = rng.random((rounds, 1, 3)) < 0.5
    state = np.broadcast_to(np.array([True, False, True]) ^ flips, (rounds, 256, 3))
    wrong = rng.random(state.shape) < np.array(RATES)[np.arange(3), state * 1]
    return {"c": state ^ wrong, "measurement_flips.c": flips}


def test_error_bars_hold_the_scatter_between_randomisations():
    rng = np.random.default_rng(1)
    found = [rem.expectation_value(twirled_item(32, rng), "ZZZ", MODEL) for _ in range(300)]
    assert_standard_normal([(estimate.value - 1) / estimate.std_error for estimate in found])


def test_items_that_a_twirled_model_does_not_fit():
    item = twirled_item(32, rng := np.random.default_rng(1))
    with pytest.raises(rem.MitigationError, match="to_pauli_lindblad_map"):
        rem.mitigate({**item, "pauli_signs": np.zeros((32, 1), bool)}, MODEL)
    with pytest.raises(rem.MitigationError, match="do not match its shots"):
        rem.mitigate({**item, "measurement_flips.c": np.zeros((1, 32, 3), bool)}, MODEL)
    for doubtful, cause in [
        (twirled_item(1, rng), "single randomisation"),
        (
            {**item, "measurement_flips.c": item["measurement_flips.c"] & [True, True, False]},
            "not twirled",
        ),
    ]:
        with pytest.warns(rem.MitigationWarning) as caught:
            rem.mitigate(doubtful, MODEL)
        assert cause in str(caught[0].message)


@pytest.mark.parametrize("twirled", [False, True])
@pytest.mark.parametrize("schema", ["v0.1", "v0.2", "v1.0", "v1.1", "v2.0", "v2.0 OpenQASM"])
def test_a_samplers_job_opens_in_every_schema(schema, twirled, tmp_path):
    from ibm_quantum_schemas.common import CompressedTensorModel, TensorModel
    from qiskit import qasm3
    from qiskit_ibm_runtime.executor_sampler.prepare import prepare
    from qiskit_ibm_runtime.quantum_program.params_converters import (
        QUANTUM_PROGRAM_PARAMS_CONVERTERS as CONVERTERS,
    )

    assert set(CONVERTERS) == {"v0.1", "v0.2", "v1.0", "v1.1", "v2.0"}, "add the new schema here"
    circuit, (version, *as_text) = QuantumCircuit(3, 3), schema.split()
    circuit.measure([0, 1, 2], [0, 1, 2])
    options = (
        Service().sampler(twirling={"enable_measure": twirled, "num_randomizations": 128}).options
    )
    program, options = prepare([circuit], options, 128 * 256)
    params = CONVERTERS[version].encoder(program, options).model_dump(mode="json")
    if as_text:
        params["quantum_program"]["circuits"] = {"data": [qasm3.dumps(program.items[0].circuit)]}
    item = twirled_item(128, rng := np.random.default_rng(1))
    if not twirled:
        item = {"c": [True, False, True] ^ (rng.random((128 * 256, 3)) < [0.2, 0.05, 0.04])}
    tensor = CompressedTensorModel if version == "v2.0" else TensorModel
    arrays = {name: tensor.from_numpy(a).model_dump(mode="json") for name, a in item.items()}
    result = {"schema_version": version, "data": [{"results": arrays}], "metadata": {}}
    result["passthrough_data"] = params["quantum_program"].get("passthrough_data")
    info = {"id": "a", "program": {"id": "executor"}, "params": params}
    for half, document in (("info", info), ("result", result)):
        (tmp_path / f"job-a-{half}.json").write_text(json.dumps(document))
    found = rem.mitigate_result(rem.load(tmp_path), model=MODEL)[0].probability("101")
    assert abs(found.value - 1) < 3 * found.std_error < 0.06


@pytest.mark.parametrize("twirled", [False, True])
def test_a_plain_job_fetched_by_its_id_is_finished(twirled):
    service = Service()
    service.sampler(twirling={"enable_measure": twirled}).run([service.ghz()], shots=4096)
    model = rem.TensorProductModel.from_error_rates([(0.02, 0.1)] * 5)
    job, ends = service.job("job0"), {"000": 1, "111": 1}
    found = rem.mitigate_result(job, model=model)[0].expectation_value(ends)
    assert abs(found.value - 1) < 3.5 * found.std_error < 0.05
    assert rem.expectation_value(job, ends, model).value == pytest.approx(found.value)
