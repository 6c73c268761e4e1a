"""What the mathematics refuses."""


class ProblemError(ValueError):
    """A problem, a design or a choice of method is not valid. The message names the key."""


class UnstableDesign(ArithmeticError):
    """The distortion loop grows without bound, so the design has no steady state and no MSE.

    loop_gain: 1 or more.
    """

    def __init__(self, loop_gain: float) -> None:
        super().__init__(loop_gain)
        self.loop_gain = loop_gain

    def __str__(self) -> str:
        return (
            f"the design is unstable: its loop gain is {self.loop_gain:.4g} and must be under 1; scale G down"
        )
