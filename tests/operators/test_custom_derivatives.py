"""Derivatives of functions with custom rules, changing weights or layers of less precision."""

import numpy as np
import pytest
from helpers import gaussian
from scipy.special import expit

import einop

WEIGHT = gaussian((5, 5))


@pytest.fixture
def torch():
    module = pytest.importorskip("torch")
    module.manual_seed(0)
    return module


def custom(forward, saved, slope):
    """An entrywise operation whose backward pass finds its slope from what `saved` gives."""
    import torch

    class Custom(torch.autograd.Function):
        @staticmethod
        def forward(context, x):
            y = forward(x)
            context.save_for_backward(*saved(x, y))
            return y

        @staticmethod
        def backward(context, cotangent):
            return cotangent * slope(*context.saved_tensors)

    return Custom.apply


def network(torch, activation, dtype, scale=1.0):
    """A loss with many kinks on both sides of the activation, and its point."""
    first, second = (torch.randn(200, 200, dtype=dtype) / 14 for _ in range(2))
    at = scale * torch.randn(200, dtype=dtype)
    return lambda x: (activation((x @ first).relu() @ second) @ first).relu().square().sum(), at


@pytest.mark.parametrize(("dtype", "scale"), [("float32", 1), ("float64", 1e-3)])
def test_a_backward_pass_that_would_lose_curvature_is_refused(torch, dtype, scale):
    functional = torch.nn.functional
    for activation in (
        custom(functional.softplus, lambda x, _: [x.sigmoid()], lambda s: s),
        custom(functional.softplus, lambda x, _: [x], lambda x: x.detach().sigmoid()),
        custom(functional.silu, lambda x, _: [x, x.sigmoid()], lambda x, s: s + x * s * (1 - s)),
    ):
        with pytest.raises(ValueError, match=r"CustomBackward.*second derivative"):
            einop.hessian(*network(torch, activation, getattr(torch, dtype), scale))


@pytest.mark.parametrize(("dtype", "scale"), [("float32", 0), ("float32", 1), ("float64", 1e3)])
def test_a_sound_one_is_not(torch, dtype, scale):
    def steep(x):
        return torch.nn.functional.softplus(x, beta=1e9)

    for plain, saved, slope in (
        (torch.tanh, lambda _, y: [y], lambda y: 1 - y**2),
        (torch.relu, lambda x, _: [x > 0], lambda mask: mask),
        (torch.abs, lambda x, _: [x.sign()], lambda sign: sign),
        (steep, lambda x, _: [x], lambda x: (1e9 * x).sigmoid()),
    ):
        found = []
        for activation in plain, custom(plain, saved, slope):
            torch.manual_seed(0)
            H = einop.hessian(*network(torch, activation, getattr(torch, dtype), scale))
            found.append(H @ np.ones(200))
        np.testing.assert_allclose(*found, atol=1e-3 * abs(found[0]).max())


def test_nor_is_a_gradient_that_is_false_on_purpose(torch):
    at = torch.tensor([0.3, 1.2, 2.4])
    rounded = custom(torch.round, lambda *_: [], lambda: 1)
    H = einop.hessian(lambda x: rounded(x).square().sum(), at)
    np.testing.assert_allclose(H.to_dense(), 2 * np.eye(3))
    sine = custom(torch.sin, lambda x, _: [x], torch.cos)
    H = einop.hessian(lambda x: sine(x + x.detach()).sum(), at)
    np.testing.assert_allclose(H.to_dense(), np.diag(-np.sin(2 * at.numpy())), atol=1e-6)


@pytest.mark.parametrize("rule", ["custom_vjp", "custom_jvp"])
def test_a_rule_in_jax_may_stop_its_own_gradient(rule):
    jax = pytest.importorskip("jax")
    at = np.array([-1, 0, 1], "f4")

    def hessian(slope):
        softplus = getattr(jax, rule)(lambda x: jax.numpy.log1p(jax.numpy.exp(x)))
        if rule == "custom_vjp":
            softplus.defvjp(lambda x: (softplus(x), slope(x)), lambda s, y: (s * y,))
        else:
            softplus.defjvps(lambda dx, _, x: slope(x) * dx)
        return einop.hessian(jax.jit(lambda x: (softplus(x) + x**2).sum()), jax.numpy.asarray(at))

    found = hessian(jax.nn.sigmoid) @ np.ones(3)
    np.testing.assert_allclose(found, 2 + expit(at) * expit(-at), rtol=1e-5)
    with pytest.raises(ValueError, match="second derivative"):
        hessian(lambda x: jax.lax.stop_gradient(jax.nn.sigmoid(x)))


@pytest.mark.parametrize("change", ["data", "step"])
def test_derivatives_are_those_of_the_weights_that_they_were_made_with(torch, change):
    layers = torch.nn.Linear(3, 4), torch.nn.LayerNorm(4), torch.nn.Tanh(), torch.nn.Linear(4, 2)
    model, at = torch.nn.Sequential(*layers).double(), torch.randn(2, 3).double()

    def loss(x):
        return model(x).square().sum()

    J, H = einop.jacobian(model, at), einop.hessian(loss, at)
    exact = torch.autograd.functional
    old = exact.jacobian(model, at), exact.hessian(loss, at)
    if change == "step":
        loss(at).backward()
        torch.optim.SGD(model.parameters(), lr=1).step()
    else:
        for weight in model.parameters():
            weight.data.mul_(2)
    for A, expected in zip((J, H), old, strict=True):
        matrix = expected.reshape(A.shape).numpy()
        np.testing.assert_allclose(A @ np.eye(6), matrix, atol=1e-12)
        np.testing.assert_allclose(A.H @ np.eye(len(matrix)), matrix.T, atol=1e-12)


def test_so_are_those_of_jax_with_weights_in_numpy():
    jax = pytest.importorskip("jax")
    weight = WEIGHT.astype("f4")
    J = einop.jacobian(lambda x: jax.numpy.tanh(weight @ x), jax.numpy.zeros(5))
    weight *= 2
    np.testing.assert_allclose(J @ np.eye(5), WEIGHT, rtol=1e-5)
    np.testing.assert_allclose(J.H @ np.eye(5), WEIGHT.T, rtol=1e-5)


def test_a_rule_that_reads_changed_weights_anew_is_refused(torch):
    weight = torch.ones(3)
    scaled = custom(lambda x: weight * x, lambda *_: [], lambda: weight)
    J = einop.jacobian(lambda x: scaled(x).tanh(), torch.ones(3))
    np.testing.assert_allclose(einop.svd(J, 1).s, np.cosh(1) ** -2, rtol=1e-5)
    weight.data.mul_(2)
    for use in J.to_dense, lambda: J.H @ np.ones(3), lambda: einop.norm(J):
        with pytest.raises(ValueError, match="weights of f have changed"):
            use()


@pytest.mark.parametrize(("dtype", "error"), [("float32", 1e-5), ("bfloat16", 0.1)])
def test_a_layer_may_be_less_precise_than_the_point(torch, dtype, error):
    weight, at = torch.tensor(WEIGHT).to(getattr(torch, dtype)), torch.ones(5).double()

    def layer(x):
        return (weight @ x.to(weight)).double()

    np.testing.assert_allclose(einop.jacobian(layer, at).to_dense(), WEIGHT, atol=error)
    H = einop.hessian(lambda x: layer(x).square().sum() / 2, at)
    np.testing.assert_allclose(H.to_dense(), WEIGHT.T @ WEIGHT, atol=3 * error)
