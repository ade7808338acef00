"""synthesis_node: from `polytope` to `gain`."""

import time

import numpy as np
from std_msgs.msg import String

from ..assessment.verdict import Verdict
from ..documents import write_keeping
from ..errors import KoopmanError, SynthesisError
from ..identification.candidates import Candidates
from ..identification.messages import AnyPolytope, read_polytope
from ..law.files import AnyLaw, read_law, saved_law
from ..options import GainOptions, SynthesisOptions
from ..pipeline import RECIPES
from ..synthesis.joints.design import weights_of
from ..synthesis.objective import Objective
from ..tuning.result import TuningResult
from .qos import LATCHED
from .runtime import ERROR, IDLE, OK, WARN, BaseNode, Status, margin_values
from .saved import Occasion
from .worker import Job, fingerprint

_SETTLE = 0.15
"""Seconds to wait for further changes, as when two weights are set one after the other."""


def _headline(law: AnyLaw) -> str:
    """Return a law's verdict; a file of version 1 has none."""
    return Verdict.of(law).headline if "verdict" in law.certificate else ""


class SynthesisNode(BaseNode[SynthesisOptions]):
    """Solves again for each polytope and each change of weights; the last good gain stays."""

    NAME = "synthesis_node"

    def __init__(self) -> None:
        super().__init__(SynthesisOptions)
        self._polytope: tuple[str, AnyPolytope] | None = None
        self._job: Job | None = None
        self._due: float | None = None
        self._law: AnyLaw | None = None
        self._error = ""
        self._gains = 0
        self._publisher = self.create_publisher(String, "gain", LATCHED)
        self.create_subscription(String, "polytope", self._on_polytope, LATCHED)
        # Not latched: after a restart, an old tuning must not replace a gain that came later.
        self.create_subscription(String, "tuning", self._on_tuning, 1)
        try:
            self._law = saved_law(self.options.save_to, self.options.observables)
        except KoopmanError as error:
            self.get_logger().warning(f"starting without the saved controller: {error}")
        if self._law:
            self._publisher.publish(String(data=self._law.to_json()))
            self.get_logger().info(f"published the saved gain, {self.options.save_to}")

    def _fail(self, message: str) -> None:
        self._error = message
        self.get_logger().error(message)
        self.report_soon()

    def _on_polytope(self, message: String) -> None:
        try:
            self._polytope = message.data, read_polytope(message.data, self.options.observables)
        except KoopmanError as error:
            self._fail(f"polytope refused: {error}")
            return
        law, occasion = self._law, Occasion.of(message.data)
        accepted = law and (law.tuned or self.options.save_to)
        # A restart of this node alone finds the polytope that its saved gain came from.
        repeated = (
            law and not self._gains and law.certificate.get("polytope") == fingerprint(message.data)
        )
        if occasion is Occasion.TUNING or (accepted and occasion is Occasion.RESTART) or repeated:
            self.get_logger().info(
                "no new gain is made unasked; to design from this data, set a weight or call "
                "identification_node/identify"
            )
        else:
            self.reconfigure()

    def _on_tuning(self, message: String) -> None:
        """Latch a tuned gain, so that a controller that restarts does not get an older one."""
        try:
            if text := TuningResult.from_json(message.data).controller:
                self.close()
                self._due = None
                self._publish(text)
        except (KoopmanError, OSError) as error:
            self._fail(f"cannot keep the tuned gain: {error}")

    def check(self, options: SynthesisOptions) -> None:
        """Refuse weights that do not fit the plant, once that is known."""
        polytope = self._polytope[1] if self._polytope else None
        if isinstance(polytope, Candidates):
            Objective.of(options, polytope)
            RECIPES[polytope.preset].check(options)
        elif polytope:
            weights_of(polytope, options)

    def reconfigure(self) -> None:
        """Drop the job under way, whose answer is no longer wanted, and plan another."""
        self.close()
        self._due = time.monotonic() + _SETTLE

    def _publish(self, text: str) -> None:
        law, options = read_law(text, self.options.observables), self.options
        on_a_robot = options.joints or options.save_to or (self._law and self._law.tuned)
        if on_a_robot and law.distrust:
            raise SynthesisError(law.distrust)
        self._law = law
        self._publisher.publish(String(data=text))
        self._gains, self._error = self._gains + 1, ""
        self.get_logger().info(f"published a gain: {law.describe()}; bound {law.bound:.4g}")
        if verdict := _headline(law):
            self.get_logger().info(verdict)
        for warning in law.certificate["warnings"]:
            self.get_logger().warning(warning)
        self.report_soon()
        if self.options.save_to and (kept := write_keeping(self.options.save_to, text + "\n")):
            self.get_logger().info(f"the controller before is now {kept}")

    def _started(self, text: str, polytope: AnyPolytope) -> Job:
        """Start a design that keeps to what the last tuning found on the robot."""
        given, law, trial = GainOptions.select(self.given), self._law, None
        general = isinstance(polytope, Candidates)
        d = (polytope.polytopes[0] if isinstance(polytope, Candidates) else polytope).dictionary
        if law and law.dictionary.input_names == d.input_names:
            trial = law.certificate.get("trial")
            if general and not self.options.rate_limits and np.isfinite(law.limits.rates).all():
                given["rate_limits"] = law.limits.rates.tolist()
        return Job(text, given, trial)

    def poll(self) -> float:
        """Start a job that is due, and publish the answer of one that has ended."""
        try:
            if self._polytope and self._due is not None and time.monotonic() >= self._due:
                self._due = None
                self.get_logger().info("solving")
                self._job = self._started(*self._polytope)
                self.report_soon()
            if self._job and (text := self._job.result()):
                self._job = None
                self._publish(text)
        except KoopmanError as error:
            self._job = None
            self._fail(f"no new gain{'; the last one stays' * bool(self._law)}: {error}")
        except OSError as error:
            self._fail(f"cannot start the solver, or save its gain: {error}")
        return IDLE

    def close(self) -> None:
        """End the job under way."""
        if self._job:
            self._job.cancel()
            self._job = None

    def status(self) -> Status:
        """Report the phase and the gain in force."""
        law = self._law
        phase = "solving" if self._job else "certified" if law else "waiting for a polytope"
        values: dict[str, object] = {"phase": phase, "gains": self._gains}
        warnings = " ".join(law.certificate["warnings"]) if law else ""
        if law:
            values |= {"bound": law.bound, "observables": law.describe()}
            values |= margin_values(law) | {"verdict": _headline(law).removeprefix("Verdict: ")}
        level = ERROR if self._error else WARN if warnings else OK
        return Status(level, self._error or warnings or phase, values)
