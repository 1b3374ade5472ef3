import copy
import functools
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import assert_triplets, gaussian

import einop


@pytest.fixture
def torch():
    module = pytest.importorskip("torch")
    module.manual_seed(0)
    return module


@pytest.fixture
def jax():
    return pytest.importorskip("jax")


@pytest.fixture(params=["torch", "jax.numpy"])
def xp(request):
    return pytest.importorskip(request.param)


def assert_matrix(J, matrix):
    atol = 300 * np.finfo(J.dtype).eps * np.abs(matrix).max()
    for operator, expected in ((J, matrix), (J.H, matrix.conj().T)):
        x = gaussian((expected.shape[1], 3), np.complex128)
        np.testing.assert_allclose(operator @ x, expected @ x, atol=atol)
        np.testing.assert_allclose(operator @ x[:, 0].real, expected @ x[:, 0].real, atol=atol)


def formed(torch, f, at):
    return (
        torch.autograd.functional.jacobian(lambda x: f(x.clone()), at)
        .reshape(-1, at.numel())
        .numpy()
    )


def small_network(nn, *middle):
    layers = nn.Conv2d(2, 3, 3), *middle, nn.Tanh(), nn.MaxPool2d(2), nn.Flatten(), nn.Linear(12, 5)
    return nn.Sequential(nn.ReLU(inplace=True), *layers).double()


@pytest.mark.parametrize("training", [False, True])
def test_a_network_is_left_as_it_was(torch, training):
    model = small_network(torch.nn, torch.nn.BatchNorm2d(3)).train(training)
    image = torch.randn(2, 2, 6, 6, dtype=torch.float64)
    model[1].weight.grad = torch.ones_like(model[1].weight)
    twin, before = copy.deepcopy(model), image.clone()
    J = einop.jacobian(lambda x: model(x), image, row_dims=["n", "class"], col_dims=list("ncyx"))
    result = einop.svd(J, 3)

    torch.testing.assert_close(model.state_dict(), twin.state_dict(), rtol=0, atol=0)
    assert [p.grad is None for p in model.parameters()] == [False] + [True] * 5
    assert (model[1].weight.grad == 1).all() and all(p.requires_grad for p in model.parameters())
    assert torch.equal(image, before) and not image.requires_grad
    assert (result.V.dims[:-1], result.V.shape) == (tuple("ncyx"), (2, 2, 6, 6, 3))
    assert_triplets(formed(torch, twin, image), result)


@pytest.mark.parametrize("mode", ["no_grad", "inference_mode"])
def test_gradients_may_be_switched_off_outside(torch, mode):
    model, image = small_network(torch.nn), torch.randn(1, 2, 6, 6, dtype=torch.float64)
    expected = formed(torch, model, image)
    with getattr(torch, mode)():
        assert_matrix(einop.jacobian(model, image.clone()), expected)


@pytest.mark.parametrize("kind", ["attention", "recurrent"])
def test_layers_that_lack_some_rule(torch, kind):
    attention = torch.nn.TransformerEncoderLayer(4, 2, 8, batch_first=True).eval()
    recurrent = torch.nn.LSTM(4, 3, batch_first=True)
    f = attention if kind == "attention" else lambda x: recurrent(x)[0]
    at = torch.randn(1, 3, 4)
    assert_matrix(einop.jacobian(f, at), formed(torch, f, at))


@pytest.mark.parametrize("has_jvp", [False, True])
def test_a_torch_function_of_ones_own(torch, has_jvp):
    class Cube(torch.autograd.Function):
        @staticmethod
        def forward(context, x):
            context.x = x.detach()
            return x**3

        @staticmethod
        def backward(context, y):
            slope = 3 * context.x**2
            return torch.from_numpy(y.detach().numpy() * slope.numpy()) if has_jvp else y * slope

        if has_jvp:
            jvp = staticmethod(lambda context, x: 3 * context.x**2 * x)

    at = torch.arange(1.0, 6)
    J = einop.jacobian(lambda x: Cube.apply(x) + x, at)
    assert_matrix(J, np.diag(3 * np.arange(1.0, 6) ** 2 + 1))


def test_a_backward_pass_that_cannot_be_differentiated_is_refused(torch):
    class Double(torch.autograd.Function):
        forward = staticmethod(lambda _, x: 2 * x)
        backward = staticmethod(lambda _, y: 2 * y.detach())

    with pytest.raises(ValueError, match="jvp rule"):
        einop.jacobian(lambda x: Double.apply(x) + x, torch.ones(4))


def test_a_jax_function_without_a_forward_mode(jax):
    sine = jax.custom_vjp(jax.numpy.sin)
    sine.defvjp(lambda x: (jax.numpy.sin(x), x), lambda x, y: (y * jax.numpy.cos(x),))
    at = gaussian(30, np.float32)
    J = einop.jacobian(lambda x: sine(x).cumsum(), jax.numpy.asarray(at))
    matrix = np.tril(np.ones((30, 30))) * np.cos(at)
    assert_matrix(J, matrix)
    assert_triplets(matrix, einop.svd(J, 2))


def test_the_function_is_linearised_once_and_takes_batches(xp):
    calls = []
    J = einop.jacobian(lambda x: calls.append(1) or xp.tanh(x), xp.ones(7))
    calls.clear()
    J.H @ np.eye(7)
    assert not calls
    np.testing.assert_allclose(J @ np.eye(7), np.eye(7) / np.cosh(1) ** 2, atol=1e-6)
    assert len(calls) <= 1


def test_complex_functions(xp):
    z, waves = gaussian(6, np.complex64), np.fft.fft(np.eye(6))
    assert_matrix(einop.jacobian(lambda x: xp.fft.fft(x * x), xp.asarray(z)), waves * 2 * z)
    assert_matrix(einop.jacobian(xp.fft.fft, xp.asarray(z.real.copy())), waves)
    for f in (xp.conj, xp.abs, lambda x: x * xp.abs(x)):
        with pytest.raises(ValueError, match="holomorphic"):
            einop.jacobian(f, xp.asarray(z))


def test_a_scalar_on_either_side(xp):
    J = einop.jacobian(lambda x: (x * x).sum(), xp.asarray([3.0, 4.0]))
    assert (J.row_shape, einop.svd(J, 1).s[0]) == ((), pytest.approx(10))
    J = einop.jacobian(lambda x: x * xp.asarray([3.0, 4.0]), xp.asarray(1.0))
    assert (J.col_shape, einop.svd(J, 1).s[0]) == ((), pytest.approx(5))


@pytest.mark.parametrize(("rate", "entry"), [(0.5, 1.0), (0.5, 0.0), (0.02, 1.0)])
def test_dropout_is_refused(torch, rate, entry):
    layer, at = torch.nn.Dropout(rate), torch.full((20,), entry)
    with pytest.raises(ValueError, match=r"random.*eval"):
        einop.jacobian(layer, at)
    assert_matrix(einop.jacobian(layer.eval(), at), np.eye(20))


def test_bad_input(xp):
    rng, ones = np.random.default_rng(0), xp.ones(3)
    for f, at, options, error, message in [
        (lambda x: x * rng.random(), ones, {}, ValueError, "random"),
        (xp.sin, np.ones(3), {}, TypeError, "PyTorch or JAX"),
        (xp.sin, xp.arange(3), {}, TypeError, "dtype int"),
        (xp.sin, xp.ones(3, dtype=xp.bfloat16), {}, TypeError, "bfloat16"),
        (ones, ones, {}, TypeError, "function"),
        (lambda x: (x, x), ones, {}, TypeError, "one tensor"),
        (xp.argmax, ones, {}, TypeError, "result of f has dtype int"),
        (xp.sqrt, 0 * ones, {}, ValueError, "infinite"),
        (xp.sin, ones, {"row_dims": ["a", "b"]}, ValueError, "row_dims has 2"),
    ]:
        with pytest.raises(error, match=message):
            einop.jacobian(f, at, **options)


@pytest.mark.parametrize("reentrant", [False, True])
def test_checkpointed_attention(torch, reentrant):
    from torch.utils.checkpoint import checkpoint

    layer = torch.nn.TransformerEncoderLayer(4, 2, 8, dropout=0.0, batch_first=True).double()
    at = torch.randn(1, 3, 4, dtype=torch.float64)
    J = einop.jacobian(lambda x: checkpoint(layer, x, use_reentrant=reentrant), at)
    assert_matrix(J, formed(torch, layer, at))
    assert torch.backends.cuda.flash_sdp_enabled()


def test_buffers_are_kept_however_the_model_is_reached(torch):
    class Encoder(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.register_buffer("average", torch.zeros(4))
            self.register_buffer("calls", torch.zeros(()))

        def encode(self, x):
            self.average.lerp_(x.detach(), 0.1)
            self.calls = self.calls + 1
            return x.sin()

    model = Encoder()
    held = {"models": [model]}
    for f in (
        model.encode,
        lambda x: held["models"][0].encode(x),
        functools.partial(Encoder.encode, model),
    ):
        model.jacobian = einop.jacobian(f, torch.ones(4))
        assert_matrix(model.jacobian, np.cos(1) * np.eye(4))
        assert not model.average.any() and not model.calls
    assert_matrix(copy.deepcopy(model).jacobian, np.cos(1) * np.eye(4))


def test_threads_may_share_a_model_in_training(torch):
    model = torch.nn.Sequential(torch.nn.Linear(3, 4), torch.nn.BatchNorm1d(4))
    before, at = copy.deepcopy(model.state_dict()), torch.randn(8, 3)
    given = {name: own.clone() for name, own in model.named_buffers()}

    def f(x):
        return torch.func.functional_call(model, given, x)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda g: einop.jacobian(g, at), [model, f] * 10))
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    assert not given["1.num_batches_tracked"]


def test_threads_disturb_neither_each_others_jacobians_nor_warnings(torch):
    meeting, at = threading.Barrier(2, timeout=60), torch.linspace(0, 1, 5)

    def solve(scale):
        def f(x):
            meeting.wait()
            return scale * x.sin()

        return einop.svd(einop.jacobian(f, at), 1).s[0]

    filters = list(warnings.filters)
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(solve, [2, 3])) == pytest.approx([2, 3], rel=1e-5)
    assert warnings.filters == filters and torch.backends.cuda.flash_sdp_enabled()


@pytest.mark.parametrize(
    "slope", [lambda xp, x: xp.cos(x) if x.max() < 9 else 0, lambda xp, x: np.cos(x)]
)
def test_a_jax_rule_that_needs_concrete_values_is_not_compiled(jax, slope):
    sine = jax.custom_vjp(jax.numpy.sin)
    sine.defvjp(lambda x: (jax.numpy.sin(x), x), lambda x, y: (y * slope(jax.numpy, x),))
    J = einop.jacobian(sine, jax.numpy.ones(3))
    for _ in range(8):
        assert_matrix(J, np.cos(1) * np.eye(3))


def test_a_detached_result_is_refused(torch):
    layer = torch.nn.Linear(3, 2)
    for f in (torch.Tensor.detach, lambda x: layer(x.detach())):
        with pytest.raises(ValueError, match="not connected"):
            einop.jacobian(f, torch.ones(3))


def test_neither_framework_is_imported_before_it_is_met():
    program = "import einop, sys; einop.jacobian; assert not {'torch', 'jax'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", program], check=True)


def test_checkpoints_that_cannot_be_switched_off_are_refused(torch, monkeypatch):
    with monkeypatch.context() as patch:
        patch.delattr("torch.utils.checkpoint._checkpoint_without_reentrant_generator")
        with pytest.raises(RuntimeError, match="checkpointed layer"):
            einop.jacobian(torch.tanh, torch.zeros(3))
    np.testing.assert_allclose(einop.jacobian(torch.tanh, torch.zeros(3)).to_dense(), np.eye(3))
