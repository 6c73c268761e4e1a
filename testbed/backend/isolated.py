"""Takes this process off the network, before a maker's library that searches it is used."""

from sim_backend.emulators.isolation import isolate
from sim_backend.emulators.stacks import STACKS
from testbed.errors import InputError, TestbedError


def leave_network(stacks: list[str]) -> None:
    """Enter a network namespace with loopback alone. Call it before anything starts a thread."""
    for stack in stacks:
        if stack not in STACKS:
            raise InputError(f"--stack: there is no stack {stack!r}; choose from {', '.join(STACKS)}")
    try:
        isolate()
    except OSError as error:
        raise TestbedError(
            f"--stack {stacks[0]} searches the network for radios, so it runs only in a network namespace of its"
            f" own, and none can be made here ({error.strerror}). Allow unprivileged user namespaces (see the"
            " sysctl settings user.max_user_namespaces and kernel.apparmor_restrict_unprivileged_userns, or the"
            " container's seccomp profile), or leave --stack out"
        ) from None
