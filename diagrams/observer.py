"""An adaptive observer for any `SwitchedModel`, wired from public blocks."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from .. import blocks as b
from ..framework import Array, Diagram, DiagramError, Event, Mode, Real
from ..framework.errors import suggest
from .bank import design_filter_gains, filter_bank, gain_rows
from .gains import check_time_scale, observable_basis, shifted_gain
from .report import ObserverReport

RATES = {"drem": 4.0, "memory": 10.0, "zhang": 1.0}  # by default, times 1 / time_scale


def adaptive_observer(
    model: b.SwitchedModel,
    method: str = "memory",
    *,
    time_scale: float | None = None,
    rate: float | None = None,
    gamma: Array = None,
    forgetting: float = 0.0,
    theta0: Array = 0.0,
    x0: Array = 0.0,
    filter_gains: Array = None,
    observer_gain: Array = None,
    record: Mapping[str, Array] | None = None,
) -> Diagram:
    """A subdiagram from y, u and mode to x_hat, theta_hat and the evidence for a diagnosis.

    Whatever is not given is designed. "drem" also gives delta and excitation.

    Args:
        method: "drem" (Liu et al.), "memory" or "zhang" (one estimate for all modes).
        time_scale: How long the filters remember; by default from the eigenvalues of A.
        rate: How fast the estimates follow, in 1/s, whatever the size of the signals.
        gamma: In place of a rate, the raw gain of the published law. For "memory" it is the rate.
        forgetting: For "memory", the rate at which old data fade, in 1/s.
        theta0: The first estimate: a number, one row, or a row for each mode.
        x0: The first estimate of the state.
        filter_gains: m + n rows for "drem"; one or more for "memory".
        observer_gain: K of the state observer.
        record: t, y, mode and perhaps u, against which the gains of "drem" are improved.
    """
    check_method(model, method)
    if rate is not None and gamma is not None:
        raise DiagramError("rate and gamma set the same thing. Give one of them.")
    if forgetting and method != "memory":
        raise DiagramError(f'forgetting is not an option of {method!r}. Use method="memory".')
    if filter_gains is not None and method == "zhang":
        raise DiagramError("Zhang's filter uses observer_gain. Leave filter_gains out.")
    scale = check_time_scale(model, time_scale)
    K = shifted_gain(model, scale) if observer_gain is None else observer_gain
    model._closed(K, "observer_gain")
    try:
        theta0 = np.broadcast_to(theta0, (model.modes, model.m))
    except ValueError:
        raise DiagramError(
            f"theta0 has shape {np.shape(theta0)}. Give a number, {model.m} of them, or that many "
            f"for each of {model.modes} modes."
        ) from None

    info = {"method": method, "names": list(model.names), "time_scale": scale}
    d = Diagram(f"{method} observer", report=ObserverReport(), info=info)
    y, u = d.input("y", Real()), d.input("u", model._input, optional=not model._uses_input)
    mode, restart = d.input("mode", Mode(model.modes)), d.input("restart", Event(), optional=True)
    decoder = d.add("decoder", b.ModeDecoder(model.modes))
    regressor = d.add("regressor", b.Regressor(model))
    state = d.add("state", b.StateObserver(model, K, x0))
    evidence = d.add("evidence", b.Evidence(model.modes, model.m))
    d.connect(y, regressor.y, state.y)
    d.connect(u, regressor.u, state.u)
    d.connect(mode, decoder.mode, state.mode, evidence.mode)
    d.connect(restart, decoder.restart)
    d.connect(regressor.psi, state.psi)
    d.connect(decoder.reset, evidence.reset)
    d.output("x_hat", state.x_hat)
    if method == "memory" and gamma is not None:
        rate, gamma = gamma, None
    rate = RATES[method] / scale if rate is None else rate
    gate = decoder.indicators
    if method != "zhang" and gamma is None:
        warm_up = d.add("warm-up", b.WarmUp(5 / max(rate, 10 / scale)))
        d.connect(decoder.indicators, warm_up.gate)
        gate = warm_up.y
    d.connect(gate, evidence.gate)

    if method == "zhang":
        speed = rate if gamma is None else gamma
        _add_zhang(
            d, model, mode, b.ZhangLaw(model.C, model.modes, speed, theta0[0], gamma is None)
        )
    else:
        if filter_gains is None:
            filter_gains = K if method == "memory" else design_filter_gains(model, scale, record)
        filters = d.add("filters", filter_bank(model, filter_gains))
        d.info["filter_gains"] = gain_rows(model, filter_gains).tolist()
        d.connect(y, filters.y)
        d.connect(u, filters.u)
        d.connect(regressor.psi, filters.psi)
        d.connect(decoder.reset, filters.reset)
        estimates = d.add("estimates", b.GatedIntegrator(theta0))
        d.connect(gate, estimates.gate)
        d.connect(estimates.y, state.theta_hat)
        d.output("theta_hat", estimates.y)
        if method == "memory":
            _add_memory(d, model, mode, b.MemoryLaw(rate), forgetting)
        elif gamma is None:
            _add_drem(
                d,
                model,
                mode,
                b.NormalisedLaw(rate, boost=max(40 / (scale * rate), 20) if rate else 20),
            )
        else:
            _add_drem(d, model, mode, b.AdaptationLaw(gamma))
    d.output("evidence", evidence.evidence)
    d.info["observer_gain"] = np.ravel(K).tolist()
    return d


def check_method(model: b.SwitchedModel, method: str) -> None:
    if method not in RATES:
        raise DiagramError(f"There is no method {method!r}. {suggest(method, RATES)}")
    if not isinstance(model, b.SwitchedModel):
        raise DiagramError(f"{model!r} is not a SwitchedModel. Make one from A, B, C and psi.")


def _add_drem(d: Diagram, model: b.SwitchedModel, mode: Any, law: b.AdaptationLaw) -> None:
    gains, needed = d.info["filter_gains"], model.m + observable_basis(model).shape[1]
    if len(gains) != needed or len(set(map(tuple, gains))) < needed:
        raise DiagramError(
            f"filter_gains has {len(set(map(tuple, gains)))} distinct rows of {len(gains)}, but "
            f"DREM needs exactly m + n = {needed}. design_filter_gains gives such a set."
        )
    filters, decoder, estimates = (d.blocks[name] for name in ("filters", "decoder", "estimates"))
    normalised = isinstance(law, b.NormalisedLaw)
    mixer, law = d.add("mixer", b.DremMixer(model.m, pivoting=normalised)), d.add("law", law)
    square = d.add("square", b.Function(lambda delta: delta**2, shape=()))
    excitation = d.add("excitation", b.GatedIntegrator(np.zeros(model.modes)))
    upsilon = d.add("upsilon", b.Select(np.s_[0, : model.m]))
    d.connect(filters.z, mixer.z)
    d.connect(filters.nu, mixer.nu, upsilon.u)
    d.connect(mixer.delta, law.delta, square.u)
    d.connect(mixer.Z, law.Z)
    d.connect(law.change, estimates.u)
    d.connect(estimates.y, law.theta_hat)
    d.connect(square.y, excitation.u)
    d.connect(decoder.indicators, excitation.gate)
    if normalised:
        d.connect(decoder.indicators, law.gate)
        d.connect(mixer.scale, law.scale)
    _gather(d, mode, upsilon.y, b.Gramian(model.m), b.InformationMemory(model.m, model.modes))
    d.output("delta", mixer.delta)
    d.output("excitation", excitation.y)


def _add_memory(
    d: Diagram, model: b.SwitchedModel, mode: Any, law: b.MemoryLaw, forgetting: float
) -> None:
    law, estimates = d.add("law", law), d.blocks["estimates"]
    gramian = b.Gramian(1 + model.m + observable_basis(model).shape[1], forgetting)
    memory = b.InformationMemory(1 + model.m, model.modes, forgetting)
    _gather(d, mode, d.blocks["filters"].r, gramian, memory)
    d.connect(memory.T, law.T)
    d.connect(memory.energy, law.energy)
    d.connect(law.change, estimates.u)
    d.connect(estimates.y, law.theta_hat)


def _add_zhang(d: Diagram, model: b.SwitchedModel, mode: Any, law: b.ZhangLaw) -> None:
    law, state = d.add("law", law), d.blocks["state"]
    filtered = d.add("filter", b.ResettableFilter(model._closed(state.K, "observer_gain")))
    d.connect(d.blocks["regressor"].psi, filtered.U)
    d.connect(filtered.W, law.U)
    gate = d.add("gate", b.Constant(1.0)).y
    if law.normalised:
        warm_up = d.add("warm-up", b.WarmUp(d.info["time_scale"] / 2))
        d.connect(gate, warm_up.gate)
        gate = warm_up.y
    d.connect(gate, law.gate)
    d.connect(state.error, law.error)
    d.connect(law.w, state.w)
    d.connect(law.theta_hat, state.theta_hat)
    _gather(d, mode, law.phi, b.Gramian(model.m), b.InformationMemory(model.m, model.modes))
    d.output("theta_hat", law.theta_hat)


def _gather(d: Diagram, mode: Any, r: Any, gramian: b.Gramian, memory: b.InformationMemory) -> None:
    """Sum r^T r over each mode's visits: the estimator of "memory", and evidence for all."""
    d.add("gramian", gramian)
    d.add("memory", memory)
    d.connect(r, gramian.r)
    d.connect(gramian.G, memory.G)
    d.connect(mode, memory.mode)
    d.connect(d.blocks["decoder"].reset, gramian.reset, memory.reset)
    d.connect(memory.gathered, d.blocks["evidence"].gathered)
    d.connect(d.blocks["law"].speed, d.blocks["evidence"].speed)
