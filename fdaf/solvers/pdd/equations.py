"""The paper's unknowns and equality constraints. A name that ends in ~ is the copy in the other block.

    L1 L1ᴴ = R,    L2 L2ᴴ = Y,    L4 L4ᴴ = E,    J = G L1,    L3 = Cᴴ L2,    L5 = H_sr F,    L6 = H_rd G L5

Each user has its own C, L2, L3, L4 and L6. Every constraint is affine in one block while the other is fixed.
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from fdaf.arrays import Array, blocks, skew_basis
from fdaf.solvers.pdd.bilinear import Sum, System, stack, unknowns

_COPIED = ("F", "J", "L1", "L2", "L3", "L4")
_FIRST_BLOCK = ("F", "G", "C", "J", "L1~", "L2~", "L3~", "L4~")


class LiftedEquations:
    """What depends on the array sizes alone, for one sub-band.

    covariances: F F~ᴴ and J J~ᴴ by themselves, through which the sub-bands disturb each other.
    """

    def __init__(self, antennas: tuple[int, int, int], users: tuple[tuple[int, int], ...]) -> None:
        """users: each one's antennas and streams."""
        Ns, Mr, Nr = antennas
        streams = sum(d for _, d in users)
        # In this order, the unknowns that one rotation moves lie together.
        shapes = {
            "G": [(Nr, Mr)],
            "L1": [(Mr, Mr)],
            "J": [(Nr, Mr)],
            "F": [(Ns, streams)],
            "L5": [(Mr, streams)],
            "L6": list(users),
            "C": list(users),
            "L4": [(d, d) for _, d in users],
            "L3": [(d, M) for M, d in users],
            "L2": [(M, M) for M, _ in users],
        }
        self.unknowns = u = unknowns(
            {
                name + mark: shapes[name]
                for name in shapes
                for mark in (("", "~") if name in _COPIED else ("",))
            }
        )
        (F,), (J,), (L1,), (G,), (L5,) = (u[name] for name in ("F", "J", "L1", "G", "L5"))

        def every(name: str) -> Sum:
            return stack([+matrix for matrix in u[name]])

        def squares(name: str) -> Sum:
            return stack([matrix @ copy.H for matrix, copy in zip(u[name], u[name + "~"], strict=True)])

        def equalized(name: str) -> Sum:
            return stack([C.H @ matrix for C, matrix in zip(u["C"], u[name], strict=True)])

        sent = stack([squares("F"), squares("J")])
        mirrored = stack([L6.H @ C for C, L6 in zip(u["C"], u["L6"], strict=True)])
        self.system = System(
            u["L2~"][-1].span.stop,
            {
                **{f"{name}~": (every(name) - every(name + "~"),) for name in _COPIED},
                "R": (-squares("L1"), sent),
                "Y": (-squares("L2"), sent),
                "E": (squares("L3") - equalized("L6") - mirrored - squares("L4"),),
                "J": (+J - G @ L1,),
                "L3": (equalized("L2") - every("L3"),),
                "L5": (-(+L5), +F),
                "L6": (-every("L6"), G @ L5),
            },
        )
        self.covariances = System(self.system.size, {"sent": (sent,)})
        self.sent: Array = np.r_[F.span, J.span]
        first = np.concatenate([np.r_[matrix.span] for name in _FIRST_BLOCK for matrix in u[name]])
        self.blocks: tuple[Array, Array] = np.sort(first), np.setdiff1d(np.arange(self.system.size), first)

        def entries(user: int, *names: str) -> list[Array]:
            return [u[name + mark][user].index for name in names for mark in ("", "~") if name + mark in u]

        self._symmetries: list[tuple[list[Array], list[Array]]] = [(entries(0, "L1", "J"), [])]
        for user, own in enumerate(blocks([d for _, d in users])):
            its_streams = [index[:, own] for index in entries(0, "F", "L5")] + entries(user, "L6", "C")
            self._symmetries += [
                (entries(user, "L2", "L3"), []),
                (entries(user, "L4"), []),
                (its_streams, entries(user, "L3", "L4")),
            ]

    def rotations(self, x: Array) -> Iterator[tuple[slice, Array]]:
        """Yield spans of x, and rows over each that turn square roots or streams and so change nothing.

        A unitary U takes some matrices X to X U, and others to Uᴴ X.
        """
        z = x.view(complex)
        for right, left in self._symmetries:
            turns = skew_basis((right[0].shape[1],))
            first, last = min(i[0, 0] for i in right + left), max(i[-1, -1] for i in right + left)
            rows = np.zeros((len(turns), last + 1 - first), complex)
            for index in right:
                rows[:, index - first] = z[index] @ turns
            for index in left:
                rows[:, index - first] = -turns @ z[index]
            yield slice(2 * first, 2 * last + 2), rows.view(float)

    def read(self, x: Array, name: str) -> list[Array]:
        """Return the matrices of this name: one, or one for each user."""
        return [x.view(complex)[..., matrix.index] for matrix in self.unknowns[name]]

    def write(self, values: dict[str, list[Array]]) -> Array:
        """Return x, with every copy equal to its original."""
        return flatten([matrix for name in self.unknowns for matrix in values[name.rstrip("~")]])


def flatten(matrices: list[Array]) -> Array:
    """Return the real and imaginary parts of all entries, as a row for each sub-band."""
    rows = [matrix.reshape(*matrix.shape[:-2], -1) for matrix in matrices]
    return np.ascontiguousarray(np.concatenate(rows, axis=-1, dtype=complex)).view(float)


equations_for = lru_cache(maxsize=8)(LiftedEquations)
