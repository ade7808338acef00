"""What a design for `joints` needs of the data: the content of its ``polytope`` message."""

from dataclasses import dataclass, fields
from typing import Any

from ...documents import encode, read_array
from ...numerics import Array
from ...options.declaration import boolean, positive
from ..observables import Dictionary
from .model import InverseModel


@dataclass(frozen=True, eq=False)
class JointPolytope:
    """Models that hold in every pose. The vertices are their linearisations over the workspace."""

    dt: float
    dictionary: Dictionary
    """It names the signals, and has the operating point."""
    model: InverseModel
    halves: tuple[InverseModel, ...]
    """One for each half of the data."""
    plain: InverseModel
    """A plain lead, which a servo's controller must not fall behind."""
    region: Array
    """The lowest and highest value of each state."""
    speeds: Array
    """The highest speed of each joint."""
    noise: Array
    """The standard deviation of each state's sensor."""
    uses_speeds: bool
    """Whether the measured speeds are better than differences of the positions."""
    misses: Array
    """Each joint's RMS error on held-out commands,"""
    shares: Array
    """and the same over the spread of those commands."""
    samples: int
    warnings: tuple[str, ...] = ()
    grave: tuple[str, ...] = ()
    """Those of the warnings that are reasons for distrust."""

    def to_json(self) -> str:
        """Return the message."""
        body = {item.name: getattr(self, item.name) for item in fields(self)}
        body |= {name: body[name].to_document() for name in ("dictionary", "plain")}
        body["inverse"] = body.pop("model").to_document()
        body["halves"] = [half.to_document() for half in self.halves]
        return encode("polytope", body)

    @classmethod
    def from_document(cls, stored: dict[str, Any]) -> "JointPolytope":
        """Read a message's content."""
        d = Dictionary.from_document(stored["dictionary"], None)
        if d.n != 2 * d.p and (d.n != d.p or stored["uses_speeds"]):
            raise ValueError("its states are not those of its joints")
        return cls(
            positive(stored["dt"]),
            d,
            InverseModel.from_document(stored["inverse"], d.p),
            tuple(InverseModel.from_document(half, d.p) for half in stored["halves"]),
            InverseModel.from_document(stored["plain"], d.p),
            read_array(stored["region"], 2, d.n),
            read_array(stored["speeds"], d.p),
            read_array(stored["noise"], d.n),
            boolean(stored["uses_speeds"]),
            read_array(stored["misses"], d.p),
            read_array(stored["shares"], d.p),
            int(stored["samples"]),
            tuple(map(str, stored["warnings"])),
            tuple(map(str, stored["grave"])),
        )
