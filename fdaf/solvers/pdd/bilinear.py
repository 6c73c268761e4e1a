"""Systems of bilinear matrix equations h(x) = 0, and their derivatives.

An equation is written once, as in `J - G @ L1`. Its value, its Jacobian and its curvature all follow from the
resulting list of products sign·x[i]·x[j], over the real and imaginary parts x of every unknown.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from math import prod

import numpy as np

from fdaf.arrays import Array, blocks


@dataclass(frozen=True)
class Sum:
    """A matrix of sums of products. terms (4, n): the real entry, i, j and the sign; j = −1 stands for 1."""

    size: int
    terms: Array

    def __neg__(self) -> "Sum":
        return Sum(self.size, self.terms * [[1], [1], [1], [-1]])

    def __sub__(self, other: "Sum") -> "Sum":
        return Sum(self.size, np.hstack([self.terms, (-other).terms]))


def stack(parts: Sequence[Sum]) -> Sum:
    """Return the entries of all the parts, one part after another."""
    rows = blocks([part.size for part in parts])
    terms = [
        part.terms + np.array([[own.start], [0], [0], [0]]) for part, own in zip(parts, rows, strict=True)
    ]
    return Sum(rows[-1].stop, np.hstack(terms))


@dataclass(frozen=True)
class Unknown:
    """A complex matrix: where each entry lies in the complex view of x, and −1 if it is conjugated."""

    index: Array
    conjugation: int = 1

    @property
    def H(self) -> "Unknown":
        return Unknown(self.index.T, -self.conjugation)

    @property
    def span(self) -> slice:
        """Its part of x."""
        return slice(2 * self.index.min(), 2 * self.index.max() + 2)

    def __pos__(self) -> Sum:
        i = (2 * self.index.reshape(-1, 1) + [0, 1]).ravel()
        signs = np.tile([1, self.conjugation], self.index.size)
        return Sum(len(i), np.stack([np.arange(len(i)), i, np.full(len(i), -1), signs]))

    def __matmul__(self, other: "Unknown") -> Sum:
        rows, columns = len(self.index), other.index.shape[1]
        row, inner, column, p, q = np.indices((rows, len(other.index), columns, 2, 2)).reshape(5, -1)
        signs = self.conjugation**p * other.conjugation**q * (1 - 2 * p * q)
        i, j = 2 * self.index[row, inner] + p, 2 * other.index[inner, column] + q
        return Sum(2 * rows * columns, np.stack([2 * (row * columns + column) + (p ^ q), i, j, signs]))


def unknowns(shapes: Mapping[str, Sequence[tuple[int, int]]]) -> dict[str, list[Unknown]]:
    """Lay the matrices out in x, in this order."""
    spans = iter(blocks([prod(shape) for group in shapes.values() for shape in group]))
    return {name: [Unknown(np.r_[next(spans)].reshape(shape)) for shape in shapes[name]] for name in shapes}


class System:
    """The equations `own + map @ mapped + offset = 0`. Only the maps and the offset depend on the problem."""

    def __init__(self, size: int, equations: Mapping[str, tuple[Sum] | tuple[Sum, Sum]]) -> None:
        self.size = size
        own = [parts[0] for parts in equations.values()]
        mapped = {name: parts[1] for name, parts in equations.items() if len(parts) == 2}
        spans = blocks([part.size for part in (*own, *mapped.values())])
        self.rows = dict(zip(equations, spans, strict=False))
        self._mapped = dict(zip(mapped, spans[len(own) :], strict=True))
        self.count, self._entries = spans[len(own) - 1].stop, spans[-1].stop
        self._row, self._i, self._j, signs = stack([*own, *mapped.values()]).terms
        self._signs = signs.astype(float)
        self._products = np.flatnonzero(self._j >= 0)
        self._derivatives = {name: _Derivative(stack(parts)) for name, parts in equations.items()}

    def values(self, x: Array, maps: Mapping[str, Array], linear: float = 1.0) -> Array:
        """Return h(x) without its offset, or with `linear` = 0 only the second-order part of h."""
        x = np.append(x, linear)
        entries = np.bincount(self._row, self._signs * x[self._i] * x[self._j], self._entries)
        for name, span in self._mapped.items():
            entries[self.rows[name]] += maps[name].dot(entries[span])
        return entries[: self.count]

    def gradient(self, x: Array, maps: Mapping[str, Array], y: Array) -> Array:
        """Return the gradient of yᵀh."""
        x, weights = np.append(x, 1.0), self._weights(maps, y)
        first = np.bincount(self._i, weights * x[self._j], self.size)
        return first + np.bincount(self._j + 1, weights * x[self._i], self.size + 1)[1:]

    def add_curvature(self, matrix: Array, maps: Mapping[str, Array], y: Array) -> None:
        """Add the Hessian of yᵀh."""
        i, j, weights = (part[self._products] for part in (self._i, self._j, self._weights(maps, y)))
        np.add.at(matrix.reshape(-1), i * self.size + j, weights)
        np.add.at(matrix.reshape(-1), j * self.size + i, weights)

    def jacobian(
        self, x: Array, maps: Mapping[str, Array], *names: str
    ) -> Iterator[tuple[str, Array, Array]]:
        """Yield the name, the unknowns involved and the Jacobian over those, of these equations or else of all."""
        x = np.append(x, 1.0)
        for name in names or self._derivatives:
            derivative = self._derivatives[name]
            block = derivative.at(x)
            if name in self._mapped:
                own = len(maps[name])
                block = block[:own] + maps[name].dot(block[own:])
            yield name, derivative.columns, block

    def gram(self, x: Array, maps: Mapping[str, Array], gram: Array) -> Array:
        """Overwrite `gram` with JᵀJ, for the Jacobian J, and return it."""
        gram.fill(0.0)
        for name, _, block in self.jacobian(x, maps):
            part = block.T.dot(block)
            for whole, own in self._derivatives[name].tiles:
                gram[whole] += part[own]
        return gram

    def _weights(self, maps: Mapping[str, Array], y: Array) -> Array:
        mapped = [y[self.rows[name]].dot(maps[name]) for name in self._mapped]
        return np.concatenate([y, *mapped])[self._row] * self._signs


class _Derivative:
    """One equation's Jacobian, dense over the few runs of x that it involves."""

    def __init__(self, equation: Sum) -> None:
        swapped = equation.terms[[0, 2, 1, 3]]
        row, i, self._j, signs = np.hstack([equation.terms, swapped[:, swapped[1] >= 0]])
        self.columns, column = np.unique(i, return_inverse=True)
        self._signs, self._targets = signs.astype(float), row * len(self.columns) + column
        self._shape = equation.size, len(self.columns)
        runs = np.split(self.columns, np.flatnonzero(np.diff(self.columns) > 1) + 1)
        whole, own = [slice(run[0], run[-1] + 1) for run in runs], blocks([len(run) for run in runs])
        pairs = list(zip(whole, own, strict=True))
        self.tiles = [((a, b), (c, d)) for a, c in pairs for b, d in pairs]

    def at(self, x: Array) -> Array:
        return np.bincount(self._targets, self._signs * x[self._j], prod(self._shape)).reshape(self._shape)
