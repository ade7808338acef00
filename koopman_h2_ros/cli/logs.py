"""The commands on logs: design, identify and inspect."""

import math
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..assessment.evidence import examine
from ..assessment.joints import joint_model_verdict
from ..assessment.verdict import Verdict, model_verdict
from ..data.episodes import Data, count_pairs
from ..data.logs import read_datasets, summarise
from ..errors import KoopmanError
from ..identification.default import merged
from ..numerics import single_threaded
from ..options import DesignOptions, LogOptions, ModelOptions
from ..options.files import read_config
from ..pipeline import (
    identification_stage,
    joint_identification_stage,
    joint_model_stage,
    joint_synthesis_stage,
    model_stage,
    synthesis_stage,
)
from .output import output_folder, save_controller


def _progress(line: str) -> None:
    print(line, file=sys.stderr)


def _designed(data: Data, options: DesignOptions, folder: Path) -> tuple[Any, Any, Verdict, Path]:
    """Write the controller. Return the design, its evidence, its verdict and its file."""
    result: Any
    evidence: Any
    if options.inverse:
        polytope, evidence = joint_identification_stage(data, options)
        result = joint_synthesis_stage(polytope, options)
        print(f"The model is {result.law.describe()}.")
    else:
        candidates, evidence = identification_stage(data, options)
        result = synthesis_stage(candidates, options)
        print(result.law.certificate["reason"])
    file = save_controller(folder, result.law.to_json())
    print(f"Certified bound on the models' squared H2 norm: {result.law.bound:.4g}.")
    print(result.law.margins)
    return result, evidence, Verdict.of(result.law), file


def _identified(data: Data, options: ModelOptions, folder: Path) -> tuple[Any, Any, Verdict, Path]:
    """Write the model. Return it, its evidence, its verdict and its file."""
    evidence: Any
    if options.inverse:
        polytope, evidence = joint_identification_stage(data, options)
        model, verdict = joint_model_stage(data, options, evidence), joint_model_verdict(polytope)
        print(f"The model is {polytope.model.describe()}.")
    else:
        model = model_stage(data, options)
        print(*model.notes or [model.dictionary.describe()])
        evidence = examine(data, model.dictionary)
        verdict = model_verdict(evidence, count_pairs(data.spans), model.dictionary)
    model.save(file := folder / "model.json")
    return model, evidence, verdict, file


def _fit(
    command: str,
    logs: list[str],
    out: str | None,
    config: str | None,
    namespace: str | None,
    **flags: Any,
) -> int:
    given: dict[str, Any] = {}
    if config:
        sections = read_config(config, namespace)
        given = (
            sections["controller_node"]
            | sections["identification_node"]
            | sections["synthesis_node"]
        )
    given |= flags
    group = DesignOptions if command == "design" else ModelOptions
    options, folder = group.pick(given), output_folder(out or f"out/{command}")
    notes: list[str] = []

    def note(text: str) -> None:
        notes.append(text)
        print(text)

    signals = LogOptions.pick(given)
    try:
        datasets = read_datasets(logs, signals, note, _progress)
    except KoopmanError:
        if not signals.joints:
            raise
        positions = replace(signals, state=signals.state[: len(signals.joints)])
        datasets = read_datasets(logs, positions, note, _progress)
        note("The logs have no usable velocities, so the state is the positions alone.")
    data = Data.gather(merged(datasets), options.dt)
    print(
        f"Read {count_pairs(data.spans):,} samples, {data.dt:g} s apart, "
        f"in {len(data.episodes):,} episode(s). Fitting..."
    )
    from ..report.logs import log_report

    with single_threaded():
        if isinstance(options, DesignOptions):
            result, evidence, verdict, file = _designed(data, options, folder)
        else:
            result, evidence, verdict, file = _identified(data, options, folder)
        log_report(data, result, evidence, verdict, logs, notes).save(folder / "report.html")
    print(verdict)
    print(f"Wrote {file}\nReport: {folder / 'report.html'}")
    return 0


def design(**given: Any) -> int:
    """Write a controller and its report."""
    return _fit("design", **given)


def identify(**given: Any) -> int:
    """Write a model and its report."""
    return _fit("identify", **given)


def inspect(logs: list[str], **flags: Any) -> int:
    """List each log's signals."""
    options = LogOptions.parse(flags)
    for log in logs:
        notes: list[str] = []
        found = summarise(log, options, notes.append, _progress)
        names = ["".join(filter(str.isprintable, signal.name)) for signal in found]
        width = max(map(len, ["signal", *names]))
        print(f"{log}\n{'signal':<{width}}   samples   rate (Hz)      lowest     highest")
        for name, signal in zip(names, found, strict=True):
            figures = (signal.rate, signal.low, signal.high)
            cells = "".join(f"{'-' if math.isnan(v) else f'{v:.4g}':>12}" for v in figures)
            print(f"{name:<{width}}{signal.samples:>10}{cells}  {signal.remark}".rstrip())
        for text in notes:
            print(text)
    return 0
