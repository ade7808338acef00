"""What every control law has, however it makes ``u_model``."""

from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from ..documents import read_array
from ..identification.observables import Dictionary
from ..numerics import Array, Flags
from ..options import ControllerOptions
from ..options.declaration import number, positive
from .limits import Limits
from .margins import Margins

Own = TypeVar("Own", bound="CertifiedLaw")


@dataclass(frozen=True, eq=False)
class CertifiedLaw:
    """``u = u_model + S (g - g_model)``: the signals, the limits, and the proof about S."""

    dictionary: Dictionary
    dt: float
    limits: Limits
    bound: float
    region: Array
    """The lowest and highest value of each state, in training."""
    certificate: dict[str, Any]
    """How the gain was designed, and the matrices that its bound is about."""
    margins: Margins

    @staticmethod
    def shared_from_document(
        stored: dict[str, Any], d: Dictionary
    ) -> tuple[Dictionary, float, Limits, float, Array, dict[str, Any], Margins]:
        """Read the fields above from a controller file."""
        return (
            d,
            positive(stored["dt"]),
            Limits.from_document(stored, d.n, d.p),
            number(0)(stored["bound"]),
            read_array(stored["region"], 2, d.n),
            dict(stored["certificate"]),
            Margins.from_document(stored["margins"]),
        )

    @property
    def tuned(self) -> bool:
        """Whether the law passed a trial on the robot."""
        return bool(self.certificate.get("tuned"))

    @property
    def distrust(self) -> str:
        """Why the verdict is "do not trust"; empty if it is not."""
        verdict = self.certificate.get("verdict") or {}
        if verdict.get("tone") != "bad":
            return ""
        return f'its verdict is "do not trust". {verdict["reasons"][0]}'

    @property
    def endless(self) -> Flags:
        """Which states are angles of which only the place within a turn counts."""
        wraps = np.isin(range(self.dictionary.n), self.dictionary.angles)
        is_commanded = self.certificate.get("command_interface") == "position"
        return np.asarray(wraps & np.isinf(self.limits.states).all(axis=0) & (not is_commanded))

    def noting(self: Own, **marks: Any) -> Own:
        """Return the law with more entries in its certificate."""
        return replace(self, certificate=self.certificate | marks)

    def as_tuned(self: Own, options: ControllerOptions) -> Own:
        """Return the law, marked so, with the options that an export takes from its tuning."""
        loads = {name: getattr(options, name) for name in ("max_payload", "contact_force")}
        given = {name: value for name, value in loads.items() if value}
        return self.noting(tuned=True, safe_command=options.safe_command, **given)
