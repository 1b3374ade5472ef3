"""Random expressions against dense algebra. Run seeds with: python tests/expressions.py 0 20000

Each seed grows a tree of sums, products, adjoints, stacks, Kronecker products, inverses, blocks and
n-mode products over leaves of mixed backends and dtypes. Every node lists its modes, labels and
fields in an order of its own, and keeps the matrix that it should be in one canonical order.
"""

import copy
import itertools
import math
import pickle
import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.sparse
import xarray as xr
from campaign import main, pick
from helpers import Stream

import einop
from einop._labels.fields import mapped

Op = einop.EinsteinOperator
SIZES = {"a": 2, "b": 3, "c": 4, "d": 5, "e": 1, "f": 6}

# A side is a sorted string of mode names, or a dict of sides with sorted keys.


def size(side):
    if isinstance(side, dict):
        return sum(map(size, side.values()))
    return math.prod(SIZES[name] for name in side)


def labels(name):
    return 10 * np.arange(1, SIZES[name] + 1)


def numbered(side, first=0):
    """Tensors on `side` that hold the canonical position of each entry."""
    if isinstance(side, dict):
        starts = itertools.accumulate(map(size, side.values()), initial=first)
        return {key: numbered(side[key], start) for key, start in zip(side, starts, strict=False)}
    positions = first + np.arange(size(side)).reshape([SIZES[name] for name in side])
    return xr.DataArray(positions, {name: labels(name) for name in side}, tuple(side))


def canonical(tensors, side, suffix=""):
    """Labelled tensors as an array whose first axis runs over `side` in the canonical order."""
    if isinstance(side, dict):
        assert set(tensors) == set(side), "the fields differ"
        return np.concatenate([canonical(tensors[key], side[key], suffix) for key in side])
    names = [name + suffix if name + suffix in tensors.dims else name for name in side]
    values = tensors.transpose(*names, ...).values
    for axis, name in enumerate(names):
        values = values.take(np.argsort(tensors[name].values), axis)
    return values.reshape(size(side), *values.shape[len(side) :])


def order_of(modes, side):
    """The canonical position of each entry of a flat vector over an operator's `modes`."""

    def flat(modes, tensors):
        if modes.fields:
            return np.concatenate([flat(own, tensors[key]) for key, own in modes.fields.items()])
        values = tensors.transpose(*modes.dims).values
        for axis, name in enumerate(modes.dims):
            values = values.take(modes.index(name).to_numpy() // 10 - 1, axis)
        return values.ravel()

    return flat(modes, numbered(side))


@dataclass
class Node:
    operator: object
    matrix: np.ndarray
    story: str
    eps: float = np.finfo(float).eps
    """That of the least precise leaf."""
    scale: float = 0.0
    """The size of the terms, which is what rounding errors are a share of."""
    is_hidden: bool = False
    is_streamed: bool = False

    def __post_init__(self):
        self.scale = max(self.scale, np.linalg.norm(self.matrix, 2))


def combined(operator, matrix, story, parts, scale):
    return Node(
        operator,
        matrix,
        story,
        max(part.eps for part in parts),
        scale,
        any(part.is_hidden for part in parts),
        any(part.is_streamed for part in parts),
    )


class Multiplied:
    """A function that pickles."""

    def __init__(self, matrix, takes, gives):
        self.matrix, self.takes, self.gives = matrix, takes, gives

    def __call__(self, x):
        return (self.matrix @ np.asarray(x).ravel()).reshape(self.gives)


class Grower:
    def __init__(self, rng):
        self.rng = rng
        self.dtypes = pick(
            rng, ["f8"], ["f4"], ["f4", "f8"], ["f8", "c16"], ["f4", "f8", "c8", "c16"]
        )
        self.kinds = ["dense", "fortran", "csr", "coo", "network", "low rank", "diag", "identity"]
        self.kinds += pick(rng, [], [], ["callable", "like"], ["stream"], ["callable", "stream"])

    def plain_side(self, most=3):
        names = self.rng.choice(list(SIZES), self.rng.integers(1, most + 1), replace=False)
        return "".join(sorted(names)) if size(names) <= 60 else self.plain_side(most)

    def side(self):
        if self.rng.random() < 0.75:
            return self.plain_side()
        inner = [self.plain_side(2) for _ in range(self.rng.integers(1, 4))]
        inner[0] = {"x": inner[0], "y": "b"} if self.rng.random() < 0.1 else inner[0]
        return dict(zip("puv", inner, strict=False))

    def shuffled(self, items):
        items = list(items)
        return [items[at] for at in self.rng.permutation(len(items))]

    def presented(self, side):
        """A side's modes and labels in some order, and where each entry then comes from."""
        modes = {
            name: self.rng.permutation(labels(name)) if self.rng.random() < 0.15 else labels(name)
            for name in (self.shuffled(side) if self.rng.random() < 0.3 else side)
        }
        order = np.arange(size(side)).reshape([SIZES[name] for name in side])
        order = order.transpose([side.index(name) for name in modes])
        return modes, order[np.ix_(*(own // 10 - 1 for own in modes.values()))].ravel()

    def entries(self, *shape, dtype):
        values = self.rng.standard_normal(shape)
        is_complex = np.dtype(dtype).kind == "c"
        return (values + 1j * self.rng.standard_normal(shape) if is_complex else values).astype(
            dtype
        )

    def leaf(self, rows, cols):
        kind, dtype = pick(self.rng, *self.kinds), pick(self.rng, *self.dtypes)
        (row_modes, row_order), (col_modes, col_order) = map(self.presented, (rows, cols))
        (m, n), shapes = (size(rows), size(cols)), {"row_shape": row_modes, "col_shape": col_modes}
        given, wide = self.entries(m, n, dtype=dtype), np.result_type(dtype, float)
        row_sizes, col_sizes = ([SIZES[name] for name in side] for side in (row_modes, col_modes))
        if kind in ("diag", "identity") and rows == cols:
            weights = 1 + abs(given[0]) if kind == "diag" else np.ones(n, dtype)
            operator = einop.diag(xr.DataArray(weights.reshape(row_sizes), row_modes))
            operator = operator if kind == "diag" else operator**0
            given, col_order = np.diag(weights), row_order
        elif kind in ("csr", "coo"):
            given *= self.rng.random((m, n)) < pick(self.rng, 0.1, 0.5)
            operator = Op(scipy.sparse.csr_array(given).asformat(kind), **shapes)
        elif kind in ("network", "low rank"):
            left, right = (self.entries(side, 3, dtype=dtype) for side in (m, n))
            inner = (
                einop.from_einsum("ir,jr->ij", left, right)
                if kind == "network"
                else Op(left) @ Op(right.T)
            )
            operator, given = Op(inner, **shapes), left.astype(wide) @ right.T
        elif kind in ("callable", "like"):
            forward = Multiplied(given, col_sizes, row_sizes)
            adjoint = Multiplied(given.conj().T, row_sizes, col_sizes)
            if kind == "like":  # in double, since its arguments keep their own precision
                like = xr.DataArray(np.zeros(col_sizes, wide), col_modes)
                operator = Op(forward, adjoint=adjoint, like=like, row_shape=row_modes)
            else:
                operator = Op(forward, adjoint=adjoint, dtype=dtype, **shapes)
        elif kind == "stream":
            operator = Op(Stream(given, pick(self.rng, "rows", "cols")).operator(), **shapes)
        else:
            operator = Op(np.asfortranarray(given) if kind == "fortran" else given, **shapes)
        matrix = np.empty((m, n), wide)
        matrix[np.ix_(row_order, col_order)] = given
        story = f"{kind}<{dtype} {''.join(row_modes)} {''.join(col_modes)}>"
        is_hidden = kind in ("callable", "like")
        return Node(operator, matrix, story, np.finfo(dtype).eps, 0, is_hidden, kind == "stream")

    def tree(self, rows, cols, depth):
        has_fields = isinstance(rows, dict), isinstance(cols, dict)
        ways = [self.sum, self.product, self.adjoint, self.scaled] * (depth > 0)
        ways += [self.inverse, self.power] * (
            depth > 0 and size(rows) == size(cols) and rows == cols
        )
        if all(has_fields):
            ways += [self.block] * 4
        elif has_fields[0]:
            ways += [self.through_dataset] * 2
        elif has_fields[1]:
            ways += [self.adjoint] * 2
        elif depth > 0:
            ways += [self.stack, self.n_mode, self.n_mode]
            ways += [self.kron] * 2 * (len(rows) > 1 and len(cols) > 1)
            ways += (
                [self.expanded]
                * 2
                * bool(len(rows) > 1 and len(cols) > 1 and set(rows) & set(cols))
            )
            ways += [self.kronsum] * 2 * (rows == cols and len(rows) > 1)
        else:
            return self.leaf(rows, cols)
        return pick(self.rng, *ways)(rows, cols, depth - 1 - (self.rng.random() < 0.3))

    def sum(self, rows, cols, depth):
        a, b = self.tree(rows, cols, depth), self.tree(rows, cols, depth)
        story = f"({a.story} - {b.story})"
        return combined(
            a.operator - b.operator, a.matrix - b.matrix, story, [a, b], a.scale + b.scale
        )

    def product(self, rows, cols, depth):
        middle = pick(self.rng, rows, cols, self.side())
        a, b = self.tree(rows, middle, depth), self.tree(middle, cols, depth)
        story = f"({a.story} @ {b.story})"
        return combined(
            a.operator @ b.operator, a.matrix @ b.matrix, story, [a, b], a.scale * b.scale
        )

    def adjoint(self, rows, cols, depth):
        a = self.tree(cols, rows, depth)
        if self.rng.random() < 0.3:
            return combined(a.operator.T, a.matrix.T, f"{a.story}.T", [a], a.scale)
        return combined(a.operator.H, a.matrix.conj().T, f"{a.story}.H", [a], a.scale)

    def scaled(self, rows, cols, depth):
        a = self.tree(rows, cols, depth)
        by = pick(self.rng, -0.3, 7.1, 0.6 - 0.7j if "c16" in self.dtypes else 2)
        return combined(by * a.operator, by * a.matrix, f"{by} * {a.story}", [a], abs(by) * a.scale)

    def power(self, rows, cols, depth):
        a, n = self.tree(rows, cols, depth), int(self.rng.integers(3))
        matrix = np.linalg.matrix_power(a.matrix, n)
        return combined(a.operator**n, matrix, f"{a.story} ** {n}", [a], a.scale**n)

    def inverse(self, rows, cols, depth):
        a = self.tree(rows, cols, depth)
        if a.is_hidden:
            return a
        if np.linalg.svd(a.matrix, compute_uv=False)[-1] <= a.scale / 100:
            shift, story = float(2 * a.scale or 1), f"({a.story} + shift)"
            shifted = a.operator + shift * a.operator**0
            a = combined(shifted, a.matrix + shift * np.eye(len(a.matrix)), story, [a], 2 * shift)
        matrix = np.linalg.inv(a.matrix)
        scale = a.scale * np.linalg.norm(matrix, 2) ** 2
        return combined(einop.inv(a.operator), matrix, f"inv({a.story})", [a], scale)

    def block(self, rows, cols, depth):
        places = list(itertools.product(self.shuffled(rows), self.shuffled(cols)))
        keeps = {place for place in places if self.rng.random() < 0.6}
        keeps |= {(row, pick(self.rng, *cols)) for row in rows if row not in dict(keeps)}
        keeps |= {(pick(self.rng, *rows), col) for col in cols if col not in {c for _, c in keeps}}
        nodes = {p: self.tree(rows[p[0]], cols[p[1]], min(depth, 1)) for p in places if p in keeps}
        given = {}
        for (row, col), node in nodes.items():
            given.setdefault(row, {})[col] = node.operator

        def matrix(row, col):
            node = nodes.get((row, col))
            return node.matrix if node else np.zeros((size(rows[row]), size(cols[col])))

        whole = np.block([[matrix(row, col) for col in cols] for row in rows])
        story = f"block({ {place: node.story for place, node in nodes.items()} })"
        parts = list(nodes.values())
        return combined(einop.block(given), whole, story, parts, sum(part.scale for part in parts))

    def through_dataset(self, rows, cols, depth):
        """Fields on one side only: a Dataset, or a block of one column after one."""
        names = {name for side in rows.values() for name in side}
        if not all(isinstance(side, str) for side in rows.values()) or names & set(cols):
            inner = {"w": next(name for name in SIZES if name not in cols)}
            a, b = self.block(rows, inner, depth), self.through_dataset(inner, cols, depth)
            story = f"({a.story} @ {b.story})"
            return combined(
                a.operator @ b.operator, a.matrix @ b.matrix, story, [a, b], a.scale * b.scale
            )
        dtypes = {key: pick(self.rng, *self.dtypes) for key in rows}
        matrices = {
            key: self.entries(size(rows[key]), size(cols), dtype=dtypes[key]) for key in rows
        }
        variables = {}
        for key in self.shuffled(rows):
            dims = rows[key] + cols
            values = matrices[key].reshape([SIZES[name] for name in dims])
            tensor = xr.DataArray(values, {name: labels(name) for name in dims}, tuple(dims))
            variables[key] = tensor.transpose(*self.shuffled(dims)).copy()
        matrix = np.vstack(list(matrices.values())) * np.float64(1)
        eps = max(np.finfo(dtype).eps for dtype in dtypes.values())
        return Node(
            Op(xr.Dataset(variables), cols=self.shuffled(cols)), matrix, f"dataset{dtypes}", eps
        )

    def stack(self, rows, cols, depth):
        """Slices along one mode, each of which lacks it or has one label of it, joined again."""
        name, is_vertical = pick(self.rng, *rows), self.rng.random() < 0.5
        rest = rows.replace(name, "")
        if not rest or name in cols or SIZES[name] > 3:
            return self.leaf(rows, cols)
        nodes = [self.tree(rest, cols, min(depth, 1)) for _ in range(SIZES[name])]
        if is_vertical:
            stack = einop.vstack([node.operator for node in nodes], dim=name)
        else:
            stack = einop.hstack([node.operator.T for node in nodes], dim=name).T
        modes = {dim: stack.row_coords.get(dim, labels(dim)) for dim in stack.row_dims}
        matrix = rearranged(np.vstack([node.matrix for node in nodes]), name + rest, cols)
        story = f"stack[{name}]({', '.join(node.story for node in nodes)})"
        scale = sum(node.scale for node in nodes)
        return combined(Op(stack, row_shape=modes), matrix, story, nodes, scale)

    def halves(self, side):
        names, cut = "".join(self.shuffled(side)), self.rng.integers(1, len(side))
        return "".join(sorted(names[:cut])), "".join(sorted(names[cut:]))

    def kron(self, rows, cols, depth):
        (r1, r2), (c1, c2) = self.halves(rows), self.halves(cols)
        a, b = self.tree(r1, c1, depth), self.tree(r2, c2, depth)
        matrix = rearranged(np.kron(a.matrix, b.matrix), r1 + r2, c1 + c2)
        story = f"kron({a.story}, {b.story})"
        return combined(
            einop.kron(a.operator, b.operator), matrix, story, [a, b], a.scale * b.scale
        )

    def kronsum(self, rows, cols, depth):
        first, second = self.halves(rows)
        a, b = self.tree(first, first, depth), self.tree(second, second, depth)
        matrix = np.kron(a.matrix, np.eye(size(second))) + np.kron(np.eye(size(first)), b.matrix)
        matrix, story = rearranged(matrix, *[first + second] * 2), f"kronsum({a.story}, {b.story})"
        return combined(
            einop.kronsum(a.operator, b.operator), matrix, story, [a, b], a.scale + b.scale
        )

    def expanded(self, rows, cols, depth):
        name = pick(self.rng, *sorted(set(rows) & set(cols)))
        inner = rows.replace(name, ""), cols.replace(name, "")
        a = self.tree(*inner, depth)
        modes, _ = self.presented(pick(self.rng, name, "".join(sorted(set(rows) & set(cols)))))
        matrix = rearranged(
            np.kron(np.eye(SIZES[name]), a.matrix), name + inner[0], name + inner[1]
        )
        return combined(
            a.operator.expand_dims(modes), matrix, f"{a.story}.expand[{name}]", [a], a.scale
        )

    def n_mode(self, rows, cols, depth):
        if len(rows) < 2:
            return self.leaf(rows, cols)
        gives, kept = self.halves(rows)
        takes = pick(self.rng, gives, "".join(sorted(set(self.plain_side(2)) - set(kept))) or gives)
        middle = "".join(sorted(takes + kept))
        a, b = self.tree(gives, takes, depth), self.tree(middle, cols, depth)
        matrix = rearranged(np.kron(a.matrix, np.eye(size(kept))), gives + kept, takes + kept)
        if self.rng.random() < 0.5:
            operator = a.operator @ b.operator
        else:
            operator = (b.operator.T @ a.operator.T).T
        story = f"({a.story} @n {b.story})"
        return combined(operator, matrix @ b.matrix, story, [a, b], a.scale * b.scale)


def rearranged(matrix, rows, cols):
    """A matrix on modes in these orders, with each side's sorted."""
    tensor = matrix.reshape([SIZES[name] for name in rows + cols])
    axes = [*np.argsort(list(rows)), *(len(rows) + np.argsort(list(cols)))]
    return tensor.transpose(axes).reshape(matrix.shape)


class Checks:
    """One method for each entry point."""

    def __init__(self, node, rows, cols, rng):
        self.node, self.A, self.rows, self.cols, self.rng = node, node.operator, rows, cols, rng
        _, row_modes, col_modes = self.A._parts
        self.orders = order_of(row_modes, rows), order_of(col_modes, cols)
        self.eps = np.finfo(self.A.dtype).eps
        self.has_fields = isinstance(rows, dict) or isinstance(cols, dict)
        # A part in single precision has its own rounding; all else must agree with the products.
        self.flat = self.A @ np.eye(size(cols))
        self.close(self.flat, node.matrix[np.ix_(*self.orders)], node.eps)
        self.matrix = np.empty_like(self.flat)
        self.matrix[np.ix_(*self.orders)] = self.flat
        self.values = np.linalg.svd(self.flat, compute_uv=False)
        self.cancels = self.values[0] < node.scale / 30
        self.k = int(rng.integers(1, min(self.A.shape) + 1))

    def close(self, found, expected, eps=None, scale=None):
        found, allowed = np.asarray(found), 100 * (eps or self.eps) * (scale or self.node.scale)
        assert found.shape == expected.shape, f"shape {found.shape} in place of {expected.shape}"
        error = np.abs(found - expected).max(initial=0)
        assert error <= allowed, f"off by {error:.1e}, where {allowed:.1e} is allowed"

    def dense(self, tensors, rows, cols):
        """What `to_dense` or `reconstruct` gave, as a matrix in the canonical order."""
        if isinstance(rows, dict):
            return np.vstack([self.dense(tensors[key], rows[key], cols) for key in rows])
        if isinstance(cols, dict):
            return np.hstack([self.dense(tensors[key], rows, cols[key]) for key in cols])
        renamed = {name: f"{name}_col" for name in cols if name not in rows}
        columns = canonical(tensors.rename(renamed), cols, "_col")
        left = [name for name in tensors.dims if name in rows]
        stack = xr.DataArray(columns, {name: tensors[name].values for name in left}, ["n", *left])
        return canonical(stack, rows)

    def products(self):
        x = self.rng.standard_normal(size(self.cols)) + pick(self.rng, 0, 1j)
        tensors = mapped(lambda at: at.copy(data=x[at.values]), numbered(self.cols))
        self.close(canonical(self.A @ tensors, self.rows), self.matrix @ x)
        self.close(self.A.H @ np.eye(size(self.rows)), self.flat.conj().T)

    def to_dense(self):
        self.close(self.dense(self.A.to_dense(), self.rows, self.cols), self.matrix)

    def copies(self):
        twin = pick(self.rng, copy.deepcopy, lambda A: pickle.loads(pickle.dumps(A)))(self.A)
        self.close(twin @ np.eye(size(self.cols)), self.flat)

    def solved(self, which, **options):
        if self.cancels:  # then rounding is a share of the terms, and not of the operator's norm
            options["tol"] = min(0.1, 1e3 * self.eps * self.node.scale / (self.values[0] or 1))
        result = einop.svd(self.A, which=which, rng=self.rng, **options)
        U, V = canonical(result.U, self.rows), canonical(result.V, self.cols)
        s, residuals = result.s.values, result.residuals.values
        allowed = (options.get("tol") or (1e-10 if self.eps < 1e-10 else 1e-5)) * self.values[0]
        allowed += 100 * self.eps * self.node.scale
        assert result.converged and result.s.dtype == self.eps.dtype
        true = self.values[:: 1 if which == "largest" else -1][: len(s)]
        measured = np.maximum(
            np.linalg.norm(self.matrix @ V - U * s.astype(float), axis=0),
            np.linalg.norm(self.matrix.conj().T @ U - V * s.astype(float), axis=0),
        )
        assert np.abs(s - true).max(initial=0) <= allowed, "a value is off"
        assert measured.max(initial=0) <= allowed, "a residual is too large"
        rounding = (
            100 * (self.eps if self.node.is_hidden else np.finfo(float).eps) * self.node.scale
        )
        assert (residuals >= 0.99 * measured - rounding).all(), "a residual is understated"
        for side in U, V:
            self.close(side.conj().T @ side, np.eye(len(s)), max(3 * self.eps, 1e-12), 1)
        return result

    def largest(self):
        result = self.solved(
            "largest", k=self.k, method=pick(self.rng, "auto", "auto", "ritz", "exact")
        )
        low = (canonical(result.U, self.rows) * result.s.values) @ canonical(result.Vh, self.cols).T
        self.close(self.dense(result.reconstruct(), self.rows, self.cols), low)
        self.close(
            self.dense((self.A - result.as_operator()).to_dense(), self.rows, self.cols),
            self.matrix - low,
        )

    def smallest(self):
        is_in_memory = not (self.node.is_hidden or self.node.is_streamed)
        method = pick(
            self.rng, "auto", "ritz", *["inverse"] * bool(is_in_memory and self.flat.any())
        )
        self.solved("smallest", k=self.k, method=method)

    def warm(self):
        self.solved("largest", k=self.k, start=self.solved("largest", k=1 + self.k // 2))

    def threshold(self):
        which, sign = pick(self.rng, ("largest", 1), ("smallest", -1))
        edge = max(self.values[self.k - 1] * pick(self.rng, 0.9, 1.1), 1e-3 * self.node.scale)
        beyond, doubt = sign * (self.values - edge), 1e4 * self.eps * self.node.scale
        count = len(self.solved(which, threshold=edge).s)
        assert (beyond > doubt).sum() <= count <= (beyond >= -doubt).sum(), "miscount"

    def error(self):
        error = pick(self.rng, 0.5, 0.1, 0.01)
        k = len(self.solved("largest", error=error).s)
        tails = np.append(np.hypot.accumulate(self.values[::-1])[::-1], [0.0])
        slack = 1e-3 * error * tails[0] + 1e4 * self.eps * self.node.scale
        assert tails[k] <= error * tails[0] + slack, "the error is not met"
        assert k == 1 or tails[k - 1] >= error * tails[0] - slack, "fewer would have done"

    def svds(self):
        if not self.cancels:
            u, s, vh = einop.svds(self.A, self.k)
            self.close(s[::-1], self.values[: self.k], 10 * self.eps)
            self.close(self.flat @ vh.conj().T, u * s, 10 * self.eps)

    def saved(self):
        result = self.solved("largest", k=self.k)
        with tempfile.TemporaryDirectory() as folder:
            result.save(Path(folder) / "result.nc")
            loaded = einop.load(Path(folder) / "result.nc")
        assert type(loaded.U) is type(result.U) and type(loaded.V) is type(result.V)
        xr.testing.assert_identical(loaded.to_dataset(), result.to_dataset())

    def inv(self):
        if self.node.is_hidden or size(self.rows) != size(self.cols):
            return
        if (least := self.values[-1]) > 1e3 * self.eps * self.node.scale:
            product = (einop.inv(self.A) @ self.A) @ np.eye(size(self.cols))
            self.close(product, np.eye(len(product)), scale=self.node.scale / least)

    def cholesky(self):
        if not self.node.is_hidden:
            gram, norm = self.A.H @ self.A, float(self.node.scale**2 or 1)
            factor = einop.cholesky(gram + norm * gram**0)
            identity = np.eye(size(self.cols))
            expected = self.flat.conj().T @ self.flat + norm * identity
            self.close(factor.H @ (factor @ identity), expected, scale=norm)
            self.close(einop.inv(factor) @ (factor @ identity), identity, scale=1)

    def has_entries(self):
        return not (self.node.is_hidden or self.node.is_streamed)

    def split(self):
        shape = self.A.row_shape + self.A.col_shape
        axes = self.rng.permutation(len(shape))
        cut = int(self.rng.integers(1, len(shape)))
        try:
            other = self.A.split(rows=axes[:cut].tolist(), cols=axes[cut:].tolist())
        except ValueError as error:
            assert "only products" in str(error) and not self.has_entries(), str(error)
            return
        expected = self.flat.reshape(shape).transpose(axes).reshape(other.shape)
        self.close(other @ np.eye(other.shape[1]), expected)

    def tucker(self):
        if self.has_entries() and not self.cancels:
            tensor = self.flat.reshape(self.A.row_shape + self.A.col_shape)
            found = einop.tucker(self.A, tensor.shape).reconstruct()
            self.close(found, tensor, max(self.eps, 1e-10))

    def pca(self):
        if not self.has_entries() or self.cancels or size(self.rows) < 2:
            return
        model = einop.PCA(self.k, sample_dims=range(len(self.A.row_shape)))
        scores = np.asarray(model.fit_transform(self.A))
        true = np.linalg.svd(self.flat - self.flat.mean(axis=0), compute_uv=False)
        self.close(model.singular_values_, true[: self.k], max(self.eps, 1e-12))
        self.close(model.transform(self.A), scores, max(self.eps, 1e-12))


ENTRY_POINTS = (
    *(
        "products",
        "to_dense",
        "copies",
        "largest",
        "smallest",
        "warm",
        "threshold",
        "error",
        "svds",
        "saved",
    ),
    *("inv", "cholesky", "split", "tucker", "pca"),
)


def run(seed):
    """Raise if this seed's expression goes wrong, with a note of what it was."""
    rng = np.random.default_rng([seed, 23])
    grower = Grower(rng)
    rows = grower.side()
    cols = rows if rng.random() < 0.5 else grower.side()
    with warnings.catch_warnings(action="error"):
        node, entry = grower.tree(rows, cols, int(rng.integers(1, 4))), "the first product"
        try:
            checks = Checks(node, rows, cols, rng)
            for number, entry in enumerate(ENTRY_POINTS):
                checks.rng = np.random.default_rng([seed, number])
                getattr(checks, entry)()
        except Exception as error:
            error.add_note(f"{entry} of {node.story}")
            raise


if __name__ == "__main__":
    main(run, __doc__)
