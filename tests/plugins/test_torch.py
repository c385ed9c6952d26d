"""Detectors in real PyTorch."""

import copy
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations

import sweep
from sweep.plugins import loading
from sweep.plugins.fingerprint import Fingerprint
from tests.support import users, workflow, write_workflow


@pytest.fixture(autouse=True)
def _in_a_fresh_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


class Net(torch.nn.Module):
    def __init__(self, gain):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.tensor(gain))

    def forward(self, A, y):
        return torch.sign(self.gain * y @ A)  # it carries a gradient


def holding(gain):
    weights = torch.full((7,), gain)[3:4]

    def learned(A, y):
        return torch.sign(weights * torch.as_tensor(y @ A))

    return learned


def matched(A, y):
    return np.sign(y @ A)


def bpsk(detector, **changes):
    return workflow(M=1, p=1, strategy="none", detector=detector, **changes)


@pytest.mark.parametrize("make", [Net, holding])
def test_it_runs_grows_and_merges_until_its_weights_change(run, cli, make):
    np.testing.assert_array_equal(run(bpsk(make(1.0)), "a.zarr").ber, run(bpsk(matched)).ber)
    assert (run(bpsk(make(1.0), matrices=20), "a.zarr").matrices_done == 20).all()
    run(bpsk(make(1.0), sigma=0.9), "b.zarr")
    cli("merge", "a.zarr", "b.zarr", "-o", "both.zarr")
    with pytest.raises(sweep.InputError, match="changed"):
        run(bpsk(make(2.0)), "a.zarr")


def test_weights_that_torch_loads_count_as_part_of_the_function(run, tmp_path):
    def loaded(A, y, path=str(tmp_path / "net.pt")):
        return np.sign(torch.load(path).item() * y @ A)

    torch.save(torch.tensor(1.0), tmp_path / "net.pt")
    run(bpsk(loaded), tmp_path / "a.zarr")
    torch.save(torch.tensor(-1.0), tmp_path / "net.pt")
    with pytest.raises(sweep.InputError, match=r"net\.pt"):
        run(bpsk(loaded), tmp_path / "a.zarr")


def test_a_module_gets_complex_tensors_in_the_complex_model(run):
    class Zero(torch.nn.Module):
        def forward(self, A, y):
            x = torch.linalg.solve(A, y.T).T
            return torch.complex(x.real.sign(), x.imag.sign()) / 2**0.5

    ber = run(users(detector=[Zero(), "zf"])).ber
    np.testing.assert_array_equal(ber.sel(detector="Zero"), ber.sel(detector="zf"))


class ZeroForcing(nn.Module):
    """Zero forcing for BPSK, as long as the layer keeps the sign of each estimate."""

    def __init__(self, layer):
        super().__init__()
        self.layer = layer

    def forward(self, A, y):
        z = torch.real(y @ torch.linalg.pinv(A).mT)
        return torch.where(self.layer(z.reshape(-1, 1)).reshape_as(z) > 0, 1.0, -1.0)


def linear(gain=1.0):
    torch.manual_seed(0)  # for the vectors that spectral_norm draws
    layer = nn.Linear(1, 1, bias=False)
    layer.weight.data.fill_(gain)
    return layer


def network(gain=1.0, *layers):
    return ZeroForcing(nn.Sequential(linear(gain), *layers))


def scaled(gain):
    weight = torch.tensor([gain] * 2000)

    def decide(A, y):
        return torch.where(weight[1000] * torch.real(y @ torch.linalg.pinv(A).mT) > 0, 1.0, -1.0)

    return decide


def compiled_inside(gain):
    return ZeroForcing(torch.compile(linear(gain), backend="eager"))


def in_a_closure(net):
    def detect(A, y):
        assert type(A) is type(y) is np.ndarray
        return net(*(torch.as_tensor(array, dtype=torch.cfloat) for array in (A, y))).numpy()

    return detect


EXAMPLE = torch.eye(4, 2, dtype=torch.cfloat), torch.ones(3, 4, dtype=torch.cfloat)
FORMS = {
    "batch norm": lambda gain: network(gain, nn.BatchNorm1d(1)),
    "dropout": lambda gain: network(gain, nn.Dropout(0.3)),
    "closure": lambda gain: in_a_closure(network(gain, nn.BatchNorm1d(1))),
    "partial": lambda gain: partial(network(gain, nn.BatchNorm1d(1))),
    "method": lambda gain: network(gain, nn.BatchNorm1d(1)).forward,
    "compile": lambda gain: torch.compile(network(gain, nn.Dropout(0.3))),
    "compiled layer": compiled_inside,
    "compiled function": lambda gain: torch.compile(scaled(gain)),
    "script": lambda gain: torch.jit.script(network(gain, nn.BatchNorm1d(1))),
    "scripted method": lambda gain: torch.jit.script(network(gain, nn.Dropout(0.3))).forward,
    "scripted layer": lambda gain: ZeroForcing(torch.jit.script(linear(gain))),
    "script in a closure": lambda gain: in_a_closure(torch.jit.script(network(gain))),
    "trace": lambda gain: torch.jit.trace(network(gain, nn.BatchNorm1d(1)).eval(), EXAMPLE),
    "traced function": lambda gain: torch.jit.trace(scaled(gain), EXAMPLE),
    "weight_norm": lambda gain: ZeroForcing(parametrizations.weight_norm(linear(gain))),
    "old weight_norm": lambda gain: ZeroForcing(nn.utils.weight_norm(linear(gain))),
    "spectral_norm": lambda gain: ZeroForcing(parametrizations.spectral_norm(linear(gain))),
    "old spectral_norm": lambda gain: ZeroForcing(nn.utils.spectral_norm(linear(gain))),
    "DataParallel": lambda gain: nn.DataParallel(network(gain, nn.BatchNorm1d(1))),
    "DataParallel inside": lambda gain: ZeroForcing(nn.DataParallel(linear(gain))),
}


def made(form, gain=1.0):
    with warnings.catch_warnings(action="ignore"):  # PyTorch calls some of them deprecated
        return FORMS[form](gain)


def beside_zf(*detectors, **changes):
    keys = {"tx": 2, "rx": 4, "constellation": "bpsk", "snr_db": -2, "detector": ["zf", *detectors]}
    return users(**keys | changes)


def assert_is_zf(results):
    zf, *others = results.ber.values.ravel()
    assert zf > 0
    assert others == [zf]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_each_form_of_zero_forcing_is_zero_forcing(run, form, batched):
    detector = sweep.detector(made(form), batched=True) if batched else made(form)
    assert_is_zf(run(beside_zf(detector)))
    A, y = np.random.default_rng(0).normal(size=(2, 4, 4, 2)) @ [1, 1j]
    detect = partial(sweep.detect, A[:, :2], y, constellation="bpsk", sigma=1)
    np.testing.assert_array_equal(detect(detector=detector), detect(detector="zf"))


@pytest.mark.parametrize("form", FORMS)
def test_each_form_resumes_until_its_weights_change(run, form):
    run(beside_zf(made(form)), "a.zarr")
    assert (run(beside_zf(made(form), matrices=14), "a.zarr").matrices_done == 14).all()
    with pytest.raises(sweep.InputError, match="has changed"):
        run(beside_zf(made(form, 1.00001)), "a.zarr")


def test_worker_processes_run_each_form(cli):
    names = [f"form{number}" for number in range(len(FORMS))]
    lines = [f"{name} = made({form!r})" for name, form in zip(names, FORMS, strict=True)]
    Path("nets.py").write_text("\n".join([Path(__file__).read_text(), *lines]))
    write_workflow(Path("nets.toml"), beside_zf(*(f"nets:{name}" for name in names)))
    cli("run", "nets.toml", "--workers", "1")
    assert len(set(sweep.open_results("nets.zarr").ber.values.ravel())) == 1


def test_the_users_module_is_left_as_it_was(run):
    net = network(1.0, parametrizations.spectral_norm(linear()), nn.BatchNorm1d(1))
    state, threads = copy.deepcopy(net.state_dict()), torch.get_num_threads()
    assert_is_zf(run(beside_zf(net), "a.zarr"))
    assert all(layer.training for layer in net.modules())
    assert all(torch.equal(net.state_dict()[name], value) for name, value in state.items())
    assert net.layer[1].weight.shape == (1, 1)
    assert torch.is_grad_enabled()
    assert torch.get_num_threads() == threads
    assert_is_zf(run(beside_zf(net.eval(), matrices=14), "a.zarr"))  # the mode is no change


@pytest.mark.parametrize("form", ["compile", "script", "trace", "DataParallel"])
def test_a_wrapper_has_the_name_of_its_module(run, form):
    assert "ZeroForcing" in run(beside_zf(made(form))).detector


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("layer", [nn.BatchNorm1d(1), nn.Dropout(0.3)])
def test_a_trace_of_training_mode_is_refused(run, layer):
    with pytest.raises(sweep.InputError, match=r"write torch.jit.trace\(net.eval\(\)"):
        run(beside_zf(torch.jit.trace(network(1.0, layer), EXAMPLE)))


@pytest.mark.filterwarnings("ignore")
def test_a_script_gets_the_values_that_it_names(run):
    def noisy(A, y, sigma, constellation):
        z = torch.real(y @ torch.linalg.pinv(A).mT) / sigma
        return torch.sign(z) * constellation.abs().max()

    assert_is_zf(run(beside_zf(torch.jit.script(noisy))))


def test_a_declared_function_may_be_compiled(run):
    assert_is_zf(run(beside_zf(torch.compile(sweep.detector(scaled(1.0), batched=2)))))


def test_a_call_has_one_thread_and_no_gradients(run):
    class Watchful(ZeroForcing):
        def forward(self, A, y):
            x = super().forward(A, y)
            return -x if torch.is_grad_enabled() or torch.get_num_threads() > 1 else x

    assert_is_zf(run(beside_zf(Watchful(linear()))))
    assert_is_zf(run(beside_zf(in_a_closure(Watchful(linear())))))


def test_plug_ins_that_need_gradients_have_them(run):
    class Descending(ZeroForcing):
        def forward(self, A, y):
            x = super().forward(A, y).requires_grad_()
            return torch.autograd.grad(x.square().sum() / 2, x)[0]

    class InALibrary(ZeroForcing):  # no code of its own shows that it needs them
        step = staticmethod(torch.Tensor.backward)

        def forward(self, A, y):
            x = super().forward(A, y)
            self.step(self.layer.weight.sum())
            return x

    wrong = network(-1.0)

    def online(A, y):
        net = copy.deepcopy(wrong)
        (net.layer(torch.ones(1)) - 1).square().sum().backward()
        torch.optim.SGD(net.parameters(), lr=0.5).step()
        return in_a_closure(net)(A, y)

    for detector in (Descending(linear()), InALibrary(linear()), online):
        assert_is_zf(run(beside_zf(detector)))


def test_the_attempt_with_arrays_leaves_no_trace(run, recwarn):
    class Touchy(ZeroForcing):
        has_seen_arrays = False

        def forward(self, A, y, rng):
            is_fresh = rng.bit_generator.state["has_uint32"] == 0
            rng.integers(9, dtype=np.uint32)
            y *= -1
            if isinstance(A, np.ndarray):
                self.has_seen_arrays = True
                warnings.warn("an array", stacklevel=1)
            x = super().forward(A, -y)
            return x if is_fresh and not self.has_seen_arrays else -x

    assert_is_zf(run(beside_zf(Touchy(linear()))))
    assert not [warning for warning in recwarn if "an array" in str(warning.message)]


def test_tensors_follow_the_buffers_of_a_module_without_parameters():
    class Fixed(nn.Module):
        def __init__(self, device):
            super().__init__()
            self.register_buffer("mixer", torch.eye(2, dtype=torch.float64, device=device))

        def forward(self, A, y):
            mixed = torch.matmul(y, self.mixer)
            return torch.full((1, 2), 1 if mixed.device == y.device == self.mixer.device else -1)

    for device in ("cpu", "meta"):
        x = sweep.detect(np.eye(2), [1, 1], M=1, p=1, sigma=1, detector=Fixed(device))
        assert x.tolist() == [1, 1]


def test_the_error_is_the_one_with_tensors(run):
    with pytest.raises(sweep.SweepError, match="shapes cannot be multiplied"):
        run(beside_zf(ZeroForcing(nn.Linear(5, 1))))


def evaluating(net):
    def detect(A, y):
        net.eval()
        return net(*(torch.as_tensor(array, dtype=torch.cfloat) for array in (A, y)))

    return detect


class Moody(ZeroForcing):
    def forward(self, A, y):
        return super().forward(A, -y if self.training else y)


@pytest.mark.parametrize(
    ("detector", "layer"),
    [
        (network(), None),
        (network(1.0, nn.Dropout(0.0)), None),
        (network(1.0, nn.BatchNorm1d(1)).eval(), None),
        (evaluating(network(1.0, nn.BatchNorm1d(1))), None),
        (network(1.0, nn.BatchNorm1d(1)), "BatchNorm1d"),
        (in_a_closure(network(1.0, nn.Dropout(0.3))), "Dropout"),
        (Moody(linear()), "Moody"),
    ],
)
def test_an_earlier_store_resumes_unless_the_mode_mattered(run, monkeypatch, detector, layer):
    with monkeypatch.context() as earlier:  # which digested a module in the mode that it had
        earlier.setattr(loading, "Fingerprint", lambda function, _: Fingerprint(function))
        run(beside_zf(detector), "a.zarr")
    if layer:
        with pytest.raises(sweep.InputError, match=f"ran its {layer} in training mode"):
            run(beside_zf(detector, matrices=14), "a.zarr")
    else:
        assert (run(beside_zf(detector, matrices=14), "a.zarr").matrices_done == 14).all()
