"""What the shell offers for an option's value."""

from collections.abc import Callable, Iterable


def choices(words: Iterable[str]) -> Callable[[str], list[str]]:
    """Return the completion for one of these words."""
    words = list(words)

    def complete(incomplete: str) -> list[str]:
        return [word for word in words if word.startswith(incomplete)]

    return complete


def setting_keys(incomplete: str) -> list[str]:
    """Complete the KEY of KEY=VALUE."""
    from testbed.settings.explain import known_keys

    keys = list(known_keys())
    groups = {key.rpartition(".")[0] for key in keys}
    return [f"{key}=" for key in keys if key.startswith(incomplete) and key not in groups]


def column_names(incomplete: str) -> list[str]:
    """Complete the name of a column of results.csv."""
    from testbed.records.table import columns

    return choices(columns(users=1))(incomplete)
