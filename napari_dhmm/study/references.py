"""Which condition each of the others is compared with."""

from ..errors import DhmmError
from ..io.concentration import spelling_free
from .jobs import Job


def references(jobs: list[Job], reference: str | None) -> dict[str, str]:
    """By the name of each condition. The ``reference`` is a condition, or what several have in common.

    If it is a DNA, each other DNA is compared with it under the same conditions. If it is a condition that several
    DNAs have, each is compared within itself.
    """
    if reference is None:
        return {}
    named = {job.condition: (job.dna, job.condition.removeprefix(job.dna).removeprefix(", ")) for job in jobs}
    for is_meant in (lambda name: name == reference, lambda name: spelling_free(name) == spelling_free(reference)):
        chosen = [name for name in named if is_meant(name)] or [
            name for name in named if any(map(is_meant, named[name]))
        ]
        if chosen:
            break
    else:
        raise DhmmError(f"The reference '{reference}' is no condition of this study. Those are: {'; '.join(named)}.")
    found = {}
    for name in (name for name in named if name not in chosen):
        alike = [
            one
            for one in chosen
            if any(spelling_free(a) == spelling_free(b) for a, b in zip(named[one], named[name], strict=True))
        ]
        if len(partners := chosen if len(chosen) == 1 else alike) == 1:
            found[name] = partners[0]
    if not found:
        raise DhmmError(
            f"There is nothing to compare with '{reference}'. Name one of several conditions: {'; '.join(named)}."
        )
    return found
