"""A plan's answer in words, for a reader who is no radio engineer."""

from collections.abc import Iterator

from vhetnet.common.basics.words import counted
from vhetnet.common.scenario_checks.model_ranges import haps_band_warning, range_warnings
from vhetnet.planning.answer import Answer, Platform
from vhetnet.planning.cases import Way
from vhetnet.planning.outcomes import LOSS, WORTHWHILE, Effect, Figures, Verdict

LABELS: dict[Way, str] = {
    "today": "Today: the masts, uncoordinated",
    "haps_uncoordinated": "With a HAPS in the same band",
    "haps_own_band": "With a HAPS in a band of its own",
    "coordinated": "The masts alone, coordinated",
    "haps_coordinated": "Coordinated, with a HAPS",
}
_DOES: dict[Verdict, str] = {
    "helps": "helps",
    "adds little": "adds little",
    "no difference": "adds nothing of note",
    "mixed": "helps some users and harms others",
    "harms": "does harm",
    "too few drops": "may help or harm (too few drops to tell)",
}
WORTH_SAYING = 0.02
"""A share of the users."""
HELD_BACK = 0.1
"""A HAPS that sends less than this share of its power is limited by interference, and not by that power."""


def group_label(name: str) -> str:
    if name.startswith("hot_spot_"):
        return f"Users in hot spot {name.removeprefix('hot_spot_')}"
    return "Users near a dead site" if name == "near_dead_sites" else "Users near an outlying site"


def watts(power_w: float) -> str:
    return f"{power_w:,.0f} W" if power_w >= 10 else f"{power_w:.2g} W" if power_w >= 0.01 else "under 0.01 W"


def platform_words(platform: Platform) -> str:
    return f"{platform.antennas[0]} × {platform.antennas[1]} antennas and {watts(platform.budget_w)}"


def headline(answer: Answer) -> str:
    """The answer with its conditions."""
    does = {name: _does(effect) for name, effect in answer.effects.items()}
    if {text for name, text in does.items() if name != "coordination"} == {_DOES["too few drops"]}:
        return "There are too few drops to tell whether a HAPS helps here, with or without coordination."
    alone, together = does.get("haps_uncoordinated"), does["haps_coordinated"]
    if together != _DOES["helps"] and _needs_directions(answer):
        does_help = answer.effects["haps_coordinated"].verdict == "helps"
        together += f", {'and it helps more' if does_help else 'but it helps'} if it is told its users' directions"
    if alone is None:
        parts = [f"If all stations coordinate, a HAPS {together}."]
    elif alone == together:
        parts = [f"Whether or not the stations coordinate, a HAPS in the masts' band {alone}."]
    else:
        parts = [f"On today's network, a HAPS in the masts' band {alone}. If all stations coordinate, it {together}."]
    others = {"haps_own_band": "In a band of its own, it", "coordination": "Coordination without a HAPS"}
    told = {name: text for name, text in does.items() if text != _DOES["too few drops"]}
    return " ".join([*parts, *(f"{subject} {told[name]}." for name, subject in others.items() if name in told)])


def _does(effect: Effect) -> str:
    """Help that misses the median user or costs coverage is named as such, and so is harm that costs no coverage."""
    (served, median, _), before = effect.gain, effect.before.median.mean
    if effect.verdict == "helps" and served.mean < -max(served.margin, WORTH_SAYING):
        return "raises the rates but serves slightly fewer users"
    if effect.verdict == "helps" and abs(median.mean) + median.margin < 2 * WORTHWHILE * before:
        return "helps the weakest users" if median.mean < WORTHWHILE * before else "helps a little"
    if effect.verdict == "harms" and served.mean > -WORTHWHILE and median.mean > -LOSS * before:
        return "lowers the rates a little"
    return _DOES[effect.verdict]


def _needs_directions(answer: Answer) -> bool:
    """Whether a HAPS that knows its users' directions helps, and clearly more than one that does not."""
    effects = answer.effect("coordinated", "known_directions"), answer.effect("haps_coordinated", "known_directions")
    return all(effect is not None and effect.verdict == "helps" for effect in effects)


def sentences(answer: Answer) -> Iterator[str]:
    yield headline(answer)
    yield from comparison(answer)
    yield from further_findings(answer)


def comparison(answer: Answer) -> Iterator[str]:
    """Today's network, and then each change to it."""
    effects, target = answer.effects, f"{answer.question.target_mbps:g} Mbit/s"
    start: Way = "today" if "today" in answer.outcomes else "coordinated"
    served, median, _ = answer.outcomes[start].figures
    yield (
        f"{'Today' if start == 'today' else 'Without a HAPS'}, {served.mean:.0%} of the users get {target}, and the "
        f"median user gets {median.mean:.1f} Mbit/s."
    )
    if effect := effects.get("haps_uncoordinated"):
        yield f"A HAPS in the same band, with no coordination, gives {_pair(effect.after)}{_losers(effect)}."
    if effect := effects.get("haps_own_band"):
        yield (
            f"In a band of its own, which adds {answer.scenario.radio.bandwidth_mhz:g} MHz and so doubles the "
            f"spectrum, the HAPS gives {_pair(effect.after)}{_doubt(effect)}."
        )
    if effect := effects.get("coordination"):
        yield f"Coordinating the masts, with no HAPS, gives {_pair(effect.after)}{_losers(effect)}{_doubt(effect)}."
    effect = effects["haps_coordinated"]
    yield f"Adding the HAPS to that gives {_pair(effect.after)}{_losers(effect)}."


def _pair(figures: Figures) -> str:
    return f"{figures.served.mean:.0%} served at a median of {figures.median.mean:.1f} Mbit/s"


def _losers(effect: Effect) -> str:
    share = effect.losing.mean
    return f", and {share:.0%} of the users lose over a fifth of their rate" if share >= 0.1 else ""


def _doubt(effect: Effect) -> str:
    return " (too few drops to be sure of a change)" if effect.verdict == "too few drops" else ""


def further_findings(answer: Answer) -> Iterator[str]:
    dead = answer.groups.get("near_dead_sites", {})
    ways: tuple[Way, ...] = "today", "haps_own_band", "coordinated", "haps_coordinated"
    if all(way in dead for way in ways):
        today, own_band, coordinated, both = (f"{dead[way].figures.served.mean:.0%}" for way in ways)
        yield (
            f"Near the dead sites, {today} are served today, {own_band} with a HAPS in its own band, {coordinated} "
            f"with coordination alone, and {both} with coordination and the HAPS."
        )
    haps = answer.platforms["haps_coordinated"]
    if haps.used_w is not None and haps.used_w < HELD_BACK * haps.budget_w:
        yield (
            f"Under coordination the HAPS sends {watts(haps.used_w)} of its {watts(haps.budget_w)}, since more "
            "would interfere more than it helps. The design fills any feeder that it is given, needed or not."
        )
    if "light_coordinated" in answer.outcomes:
        large, light = (platform_words(answer.platforms[way]) for way in ("haps_coordinated", "light_coordinated"))
        yield (
            f"This HAPS has {large}. A light one, with {light}, gives "
            f"{_pair(answer.outcomes['light_coordinated'].figures)} under coordination."
        )
    if _needs_directions(answer):
        yield (
            "A coordinated HAPS that is told each user's direction, as from the phone's position, does better: "
            f"{_pair(answer.outcomes['known_directions'].figures)}."
        )
    best = answer.outcomes["haps_coordinated"]
    if (unheard := ((best.rate_mbps >= best.target_mbps) & ~best.has_uplink).mean()) >= WORTH_SAYING:
        yield f"With the HAPS, another {unheard:.0%} of the users would be served if only a station heard their uplink."
    if answer.effects["haps_coordinated"].verdict != "helps":
        for (columns, rows), outcome in answer.arrays.items():
            if (effect := Effect.between(answer.outcomes["coordinated"], outcome)).verdict == "helps":
                yield f"With {columns} × {rows} antennas, a coordinated HAPS helps, and gives {_pair(effect.after)}."
                break
    limit_mbps = sum(
        site.data_limit_mbps for site in answer.scenario.cooperation.sites if site.stations[0].kind == "haps"
    )
    helping = (way for way in answer.platforms if way in answer.effects and answer.effects[way].verdict == "helps")
    if any(answer.platforms[way].feeder_mbps > 0.9 * limit_mbps for way in helping):
        yield f"The HAPS's feeder link is full at {limit_mbps:,g} Mbit/s, so a faster one may give more."
    if answer.is_saturated:
        yield (
            "Under coordination the median user is already at the top MCS without the HAPS, so nothing can raise that "
            "rate. To plan for a busier hour, raise --users."
        )
    if any(effect.verdict == "too few drops" for effect in answer.effects.values()):
        yield f"To settle what is open, repeat the command with --drops {max(4 * len(answer.drops), 10)}."


def caveats(answer: Answer) -> list[str]:
    """What belongs beside the answer, since it may overturn it."""
    model = answer.scenario.model
    found = [*range_warnings(answer.scenario), *filter(None, [haps_band_warning(model.carrier_ghz)])]
    if "near_outlying_sites" in answer.groups and model.terrestrial.startswith("uma"):
        found.append(
            "The outlying sites have the town's urban loss, which understates their reach and so flatters the HAPS. "
            "For them, plan again with --set model.terrestrial=rma."
        )
    return found


def environment(answer: Answer) -> str:
    name = answer.scenario.model.terrestrial
    return {"uma": "urban (uma)", "rma": "rural (rma)"}.get(name, name)


def scope(answer: Answer) -> str:
    """What was simulated, in one sentence."""
    masts, scenario = answer.masts, answer.scenario
    dead = sum(not site.working for site in masts)
    return (
        f"This is for {counted(len(masts), 'site')}{f', {dead:,} of them dead' * (dead > 0)}, with "
        f"{counted(scenario.users, 'user')} active at once on {scenario.radio.bandwidth_mhz:g} MHz at "
        f"{1000 * scenario.model.carrier_ghz:,g} MHz, under the {environment(answer)} model. The users were drawn "
        f"{counted(len(answer.drops), 'time')}, and each such draw is a drop."
    )
