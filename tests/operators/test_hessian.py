import copy
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import gaussian

import einop

X, Y = gaussian((8, 3), "f4"), gaussian((8, 2), "f4", seed=2)
SHAPES = {"w2": (4, 2), "bias": (), "w1": (3, 4), "unused": (2,)}


@pytest.fixture(params=["torch", "jax.numpy"])
def xp(request):
    return pytest.importorskip(request.param)


@pytest.fixture
def torch():
    module = pytest.importorskip("torch")
    module.manual_seed(0)
    return module


def point(xp):
    return {key: xp.asarray(gaussian(shape, "f4", seed=3)) for key, shape in SHAPES.items()}


def outputs(xp, p, rows=slice(None)):
    return xp.tanh(xp.asarray(X[rows]) @ p["w1"]) @ p["w2"] + p["bias"]


def loss(xp, p, rows=slice(None)):
    return ((outputs(xp, p, rows) - xp.asarray(Y[rows])) ** 2).sum()


def by_differences(f, order):
    """The first or the second derivative in NumPy: a complex step, and then a central one."""
    at = np.concatenate([own.ravel() for own in point(np).values()]).astype(float)

    def first(x):
        def fields(flat):
            pieces = np.split(
                flat, np.cumsum([np.prod(shape, dtype=int) for shape in SHAPES.values()])
            )
            return {key: own.reshape(SHAPES[key]) for key, own in zip(SHAPES, pieces, strict=False)}

        return (
            np.array([np.ravel(f(np, fields(x + 1e-20j * e))).imag for e in np.eye(len(x))]).T
            * 1e20
        )

    if order == 1:
        return first(at)
    return np.vstack([first(at + 1e-6 * e) - first(at - 1e-6 * e) for e in np.eye(len(at))]) / 2e-6


def test_a_hessian_at_a_dict(xp):
    calls = []
    H = einop.hessian(lambda p: calls.append(list(p)) or loss(xp, p), point(xp))
    assert calls[0] == list(SHAPES)
    calls.clear()
    expected, result = by_differences(loss, 2), einop.svd(H, 3)
    np.testing.assert_allclose(H.to_dense(), expected, atol=1e-5 * abs(expected).max())
    np.testing.assert_allclose(result.s, np.linalg.svd(expected).S[:3], rtol=1e-4)
    assert {key: own.shape[:-1] for key, own in result.V.items()} == SHAPES
    assert list(result.V) == list(SHAPES) and not calls
    assert result.products <= len(expected) + 12  # one product a step, since it is Hermitian
    np.testing.assert_allclose(
        (H @ point(xp))["w1"].ravel(),
        (H @ np.concatenate([np.ravel(v) for v in point(np).values()]))[9:21],
    )


def test_batches_add_up_and_gauss_newton_is_a_product(xp):
    batches = slice(3), slice(3, None)
    total = sum(einop.hessian(lambda p: loss(xp, p, rows), point(xp)) for rows in batches)  # noqa: B023
    np.testing.assert_allclose(total.to_dense(), by_differences(loss, 2), atol=1e-3)
    J = einop.jacobian(lambda p: outputs(xp, p), point(xp), col_dims={"w1": ("in", "hidden")})
    expected = by_differences(outputs, 1)
    np.testing.assert_allclose((J.H @ J).to_dense(), expected.T @ expected, atol=1e-4)
    assert einop.svd(J, 1).V["w1"].dims == ("in", "hidden", "component")


def test_a_jacobian_between_nested_dicts(xp):
    at = {"z": {"b": xp.ones(2), "a": xp.ones(1)}, "c": xp.ones(1)}
    J = einop.jacobian(lambda p: {"y": 2 * p["z"]["a"], "x": {"w": 3 * p["c"] * p["z"]["b"]}}, at)
    np.testing.assert_array_equal(J @ np.eye(4), [[0, 0, 2, 0], [3, 0, 0, 3], [0, 3, 0, 3]])


def test_jax_sorts_the_keys_of_a_compiled_function_but_the_fields_keep_their_order():
    jax = pytest.importorskip("jax")
    f = jax.jit(lambda p: {"z": 2 * p["z"], "a": 3 * p["a"]})
    at = {"z": jax.numpy.ones(1), "a": jax.numpy.ones(1)}
    for A in einop.jacobian(f, at), einop.EinsteinOperator(f, like=at):
        np.testing.assert_array_equal(A @ np.eye(2), np.diag([2, 3]))


def test_a_linear_function_has_a_zero_hessian(xp):
    assert not einop.hessian(lambda x: (2 * x).sum(), xp.ones(3)).to_dense().any()


def test_mixed_precision_is_the_lower_one(torch):
    at = {"a": torch.ones(2, dtype=torch.float64), "b": torch.ones(1)}

    def f(p):
        assert (p["a"].dtype, p["b"].dtype) == (torch.float64, torch.float32)
        return (p["a"] ** 2 * p["b"]).sum()

    H = einop.hessian(f, at)
    assert H.dtype == np.float32
    np.testing.assert_allclose(H.to_dense(), [[2, 0, 2], [0, 2, 2], [2, 2, 0]])


@pytest.mark.parametrize("reentrant", [None, False, True])
def test_a_model_in_training_is_left_as_it_was(torch, reentrant):
    from torch.utils.checkpoint import CheckpointFunction, checkpoint

    class Model(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.first, self.norm = torch.nn.Linear(3, 4), torch.nn.BatchNorm1d(4)

        def forward(self, x, reentrant=None):
            h = self.first(x)
            return (
                self.norm(h)
                if reentrant is None
                else checkpoint(self.norm, h, use_reentrant=reentrant)
            )

    model, x = Model().double(), torch.randn(6, 3, dtype=torch.float64)
    twin, at = copy.deepcopy(model), {key: 2 * own for key, own in model.named_parameters()}

    def f(p, model=model, reentrant=reentrant):
        return torch.func.functional_call(model, p, (x, reentrant)).tanh().square().sum()

    weight = {"first.weight": at["first.weight"]}
    found = einop.hessian(f, weight) @ np.eye(12)
    torch.testing.assert_close(model.state_dict(), twin.state_dict(), rtol=0, atol=0)
    assert all(p.grad is None for p in model.parameters()) and "apply" not in vars(
        CheckpointFunction
    )
    expected = torch.autograd.functional.hessian(
        lambda w: f({"first.weight": w}, twin, None), at["first.weight"]
    )
    np.testing.assert_allclose(found, expected.reshape(12, 12), atol=1e-10)


def test_a_hessian_at_a_minimum(xp):
    design, target = gaussian((50, 6), "f4"), gaussian(50, "f4", seed=2)
    best = xp.asarray(np.linalg.lstsq(design, target)[0])
    H = einop.hessian(lambda x: ((xp.asarray(design) @ x - xp.asarray(target)) ** 2).sum(), best)
    np.testing.assert_allclose(H.to_dense(), 2 * design.T @ design, atol=1e-3)


def test_a_copy_whose_function_has_changed_is_refused(xp):
    scale = 1
    H = einop.hessian(lambda x: scale * (x * x).sum(), xp.zeros(2))
    np.testing.assert_array_equal(copy.deepcopy(H).to_dense(), 2 * np.eye(2))
    scale = 3
    with pytest.raises(ValueError, match="has changed"):
        copy.deepcopy(H).to_dense()


@pytest.mark.parametrize("rule", ["sound", "detached", "once"])
def test_a_backward_pass_that_hides_its_steps_is_refused(torch, rule):
    class Cube(torch.autograd.Function):
        @staticmethod
        def forward(context, x):
            context.save_for_backward(x)
            return x**3

        @staticmethod
        def backward(context, y):
            result = 3 * y * context.saved_tensors[0] ** 2
            return result.detach() if rule == "detached" else result

    def hessian():
        return einop.hessian(lambda x: (Cube.apply(x) + x * x).sum(), torch.arange(2.0))

    if rule == "sound":
        return np.testing.assert_array_equal(hessian().to_dense(), np.diag([2, 8]))
    if rule == "once":
        Cube.backward = staticmethod(torch.autograd.function.once_differentiable(Cube.backward))
    with pytest.raises(ValueError, match="no second derivative"):
        hessian()


def test_bad_input(xp):
    ones, rng = xp.ones(3), np.random.default_rng(0)
    for f, at, error, message in [
        (xp.sin, ones, ValueError, "one real number"),
        (lambda p: {"loss": p.sum()}, ones, ValueError, "one real number"),
        (lambda x: (1j * x).sum(), ones, ValueError, "one real number"),
        (xp.sum, 1j * ones, TypeError, "real point"),
        (lambda x: (x * x * rng.random()).sum(), ones, ValueError, "random"),
        (xp.sum, {"a": ones, "n": xp.arange(3)}, TypeError, "field 'n' of at has dtype int"),
        (xp.sum, {"a": ones, "b": np.ones(3)}, TypeError, "field 'b' of at is a ndarray"),
        (xp.sum, {}, ValueError, "empty"),
        (xp.sum, [ones], TypeError, "at is a list"),
    ]:
        with pytest.raises(error, match=message):
            einop.hessian(f, at)
    for dims, error, message in [(["x"], TypeError, "a dict"), ({"b": "x"}, ValueError, "'b'")]:
        with pytest.raises(error, match=message):
            einop.jacobian(lambda p: p["a"], {"a": ones}, col_dims=dims)


def test_threads_may_share_a_model_that_each_calls_with_its_own_parameters(torch):
    model, x = torch.nn.Linear(3, 1, bias=False), torch.ones(3)
    weight = model.weight

    def curvature(scale):
        def f(p):
            return torch.func.functional_call(model, p, x).pow(3).sum()

        return einop.hessian(f, {"weight": torch.full((1, 3), scale)}) @ np.eye(3)[0]

    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(curvature, np.arange(12.0)))
    np.testing.assert_allclose(found, np.outer(18 * np.arange(12), np.ones(3)))
    assert model.weight is weight
