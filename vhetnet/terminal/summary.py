"""A finished run in words and figures, for the terminal. It fits one screen at any size of network."""

from collections.abc import Iterator, Sequence
from statistics import fmean, quantiles

from vhetnet.common.basics.words import counted, duration, listed
from vhetnet.coordinator.records.result import RunResult, meaningful_pf, utility_of
from vhetnet.terminal import findings, rates
from vhetnet.terminal.tracking import cancellation_sentences
from vhetnet.terminal.traffic_summary import traffic_lines
from vhetnet.terminal.warm_up import warm_up_sentence

MANY_USERS = 100
"""From here on, percentiles say more than the extremes."""


def summary(result: RunResult) -> Iterator[str]:
    yield _heading(result)
    if result.get("epochs", 1) > 1:
        statuses = ", ".join(f"{count:,} {status}" for status, count in result["epochs_by_status"].items())
        yield f"{result['epochs']:,} epochs: {statuses}. The last one:"
    yield _status(result)
    yield from filter(None, [warm_up_sentence(result)])
    yield from rates.rate_sentences(result)
    yield from _quality(result)
    yield from findings.schedule_sentences(result)
    yield from rates.radio_sentences(result)
    yield from _live_figures(result)
    yield from findings.cautions(result)
    yield from _remarks(result)
    yield ""
    yield from traffic_lines(result)
    yield from findings.link_sentences(result)
    if backhaul := rates.backhaul_sentence(result):
        yield backhaul


def _heading(result: RunResult) -> str:
    settings = result["settings"]
    size = [counted(len(settings["stations"]), "station"), counted(settings["users"], "user")]
    if findings.agent_noun(result) == "site":
        size[0] += f" at {counted(len(findings.agents(result)), 'site')}"
    if (subcarriers := findings.subcarrier_count(result)) > 1:
        size.append(counted(subcarriers, "subcarrier"))
    designs = findings.designs(result)
    solver = findings.solver_used(result)
    heading = f"{result['method']}{f' ({solver})' if solver else ''} on {', '.join(size)}"
    return f"{heading}; {', '.join(designs)}" if designs else heading


def _status(result: RunResult) -> str:
    text = f"Status: {result['status']} after {counted(result['rounds'], 'round')}"
    if frames := result.get("frames"):
        text += f" and {counted(frames, 'frame')}"
    if outer := result.get("outer_iterations"):
        text += f" ({counted(outer, 'outer iteration')})"
    if result["solve_seconds"] is not None:
        text += f" in {duration(result['solve_seconds'])}"
    return text


def _se_text(se: Sequence[float]) -> str:
    return f"mean {fmean(se):.2f}, min {min(se):.2f}, max {max(se):.2f} b/s/Hz"


def _pf_text(kind: str, pf: float | None, weighted_pf: float | None = None) -> str:
    if pf is None:
        return ""
    return f"; {kind} PF: {pf:.3f}" if weighted_pf is None else f"; {kind} PF: {pf:.3f} (weighted {weighted_pf:.3f})"


def _quality(result: RunResult) -> Iterator[str]:
    se, design, fair = result["se"], result.get("design"), findings.is_pf(result)
    if se is None:
        yield "True SE and PF are not known, since there was no evaluation."
        if design:
            pf = design["pf"] if fair else None
            yield f"Designed SE: {_se_text(design['se'])}{_pf_text('designed', pf, design.get('weighted_pf'))}"
        return
    kind, pf = result["sinr_kind"] or "true", meaningful_pf(result)
    yield f"{kind.capitalize()} SE: {_se_text(se)}{_pf_text(kind, pf, result.get('weighted_pf'))}"
    if findings.is_on_air(result):
        frames, age = counted(result["scored_frames"], "frame"), duration(result["on_air"]["age_s"])
        yield f"That is on the air, as a mean over {frames}, each sent {age} after its estimate."
    if on_air := findings.separate_on_air(result):
        on_air_pf = _pf_text("on-air", None if pf is None else on_air["pf"])
        when = f"{findings.on_air_epoch(result)}, {duration(on_air['age_s'])} after the channel"
        yield f"On the air{when}: {_se_text(on_air['se'])}{on_air_pf}"
    if len(se) >= MANY_USERS:
        low, *_, high = steps = quantiles(se, n=20, method="inclusive")
        yield f"SE by percentile of users: 5th {low:.2f}, 50th {steps[9]:.2f}, 95th {high:.2f} b/s/Hz"
    if not fair and "objective_value" in result:
        unit = utility_of(result).unit
        yield f"Objective, the {findings.objective_label(result)}: {result['objective_value']:.3f} {unit}".rstrip()
    if kind == "expected" and "tracking" in result:
        yield "These figures are what the stations expect from their predictions, since the true channel is not known."
    elif kind == "expected":
        yield "These figures are expectations over the CSI error, since the true channel is not known."
    if design and fair and findings.optimizes_surrogate(result) and design["pf"] != result["pf"]:
        yield f"Surrogate PF, as the method designed it: {design['pf']:.3f}"


def _live_figures(result: RunResult) -> Iterator[str]:
    if ages := result.get("channel_age_s"):
        oldest = max(ages, key=ages.__getitem__)
        yield f"The oldest channel was that of {oldest}, at {duration(ages[oldest])}."
    yield from findings.tracking_sentences(result)
    if "plans" in result:
        yield from cancellation_sentences(result["plans"])


def _remarks(result: RunResult) -> Iterator[str]:
    if result.get("user_names"):
        yield f"Users, in the order of the results: {listed(findings.user_labels(result))}"
    if neighbours := findings.neighbours(result):
        yield neighbours
    if empty := findings.empty_subcarriers(result):
        yield empty
    if result.get("below_floor") == []:
        floor_db = result["settings"]["min_sinr_db"]
        yield f"The {result['sinr_kind']} SINRs meet the floor of {floor_db:g} dB; {findings.lowest_sinr(result)}."
    if fallbacks := result.get("fallbacks"):
        yield f"The conic solver took over from the native one {counted(fallbacks, 'time')}."
    if result["status"] == "round_limit" and "tracking" in result:
        yield "The prices had not settled by the last frame; run more epochs, or give a longer recording."
    elif result["status"] == "round_limit":
        yield "These are the best beams so far; raise max_rounds (or max_steps) in the method's table to go on."
