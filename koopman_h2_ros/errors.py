"""The package's exceptions. Each message names the cause and the remedy."""

from collections.abc import Iterable
from difflib import get_close_matches


class KoopmanError(ValueError):
    """Base of every error that bad input can cause."""


class OptionError(KoopmanError):
    """An option or argument is unknown, malformed or out of range."""


class DataError(KoopmanError):
    """The data is unreadable, or cannot support a model."""


class FormatError(KoopmanError):
    """A stored file or a message is damaged, foreign or from a newer release."""


class SynthesisError(KoopmanError):
    """No gain with a valid certificate was found."""


class TuningError(KoopmanError):
    """A tuning must stop. The message says why, and what to change."""


def suggest(name: str, known: Iterable[str]) -> str:
    """Return a sentence that lists the known names nearest to `name`."""
    by_folded = {item.casefold(): item for item in known}
    near = get_close_matches(name.casefold(), by_folded, n=5, cutoff=0.6)
    if near:
        return "Did you mean " + ", ".join(repr(by_folded[item]) for item in near) + "?"
    names = [repr(item) for item in by_folded.values()]
    return f"There are: {', '.join(names[:20]) or 'none'}{', ...' if len(names) > 20 else '.'}"
