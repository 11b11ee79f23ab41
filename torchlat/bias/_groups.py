"""The gauge group that a bias was built for. Its barriers mean nothing in another."""

from torch import Tensor

from torchlat._errors import InputError
from torchlat.lattice._geometry import group_name


def stated_colours(colours: int) -> dict[str, int]:
    """The entry of `built_for`. A bias for U(1) or SU(3) has none."""
    return {} if colours in (1, 3) else {"colours": colours}


def other_group(potential: object, colours: int) -> str | None:
    """Its name, if the potential is known to be for another N."""
    built_for = getattr(potential, "built_for", None)
    if not (isinstance(built_for, dict) and built_for.keys() & {"beta", "colours"}):
        return None
    is_u1 = isinstance(lattice := built_for.get("lattice"), list) and len(lattice) == 2
    found = built_for.get("colours", 1 if is_u1 else 3)
    # Between U(1) and SU(3) a run warns of the other lattice, and goes on.
    return None if stated_colours(found) == stated_colours(colours) else group_name(found)


def refuse_other_group(potential: object, links: Tensor) -> None:
    if other := other_group(potential, links.shape[-1]):
        raise InputError(f"the bias was built for {other}, not {group_name(links.shape[-1])}")
