"""Counts, times and lists as words, for the terminal and for reports."""

from collections.abc import Iterator, Sequence

from vhetnet.coordinator.records.epoch_record import PlanFacts

MOST_LISTED = 8


def counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def duration(seconds: float) -> str:
    if 0 < seconds < 1e-3:
        return f"{seconds * 1e3:.2g} ms"
    if seconds < 1:
        return f"{seconds * 1e3:.1f} ms"
    if seconds < 600:
        return f"{seconds:.2f} s"
    if seconds < 2 * 86_400:
        return f"{seconds / 3600:.1f} h"
    return f"{seconds / 86_400:.1f} days"


def bit_rate(bits_per_second: float) -> str:
    for size, unit in ((1e9, "Gbit/s"), (1e6, "Mbit/s"), (1e3, "kbit/s")):
        if bits_per_second >= 0.9995 * size:
            value = bits_per_second / size
            return f"{value:,.0f} {unit}" if value >= 100 else f"{value:.3g} {unit}"
    return f"{bits_per_second:.0f} bit/s"


def listed(names: Sequence[str], most: int = MOST_LISTED) -> str:
    """The first few names, and how many more there are."""
    if len(names) <= most:
        return ", ".join(names)
    return f"{', '.join(names[: most - 1])} and {len(names) - most + 1:,} more"


def plain(text: str) -> str:
    """Text from a file or a peer, with nothing left in it that a terminal would act on."""
    return "".join(letter if letter.isprintable() else letter.encode("unicode_escape").decode() for letter in text)


def prediction_gain(gain_db: float) -> str:
    side = "below" if gain_db > -0.05 else "above"
    return f"its error is {abs(gain_db):.1f} dB {side} that of holding the last estimate"


def plan_sentences(plans: PlanFacts) -> Iterator[str]:
    """How an epoch of `joint-track` went, for the summary, the status and the report."""
    text, gain = f"Plans: {plans['share']:.0%} of the last epoch's frames were under one", plans.get("expected_gain")
    if plans["share"]:
        text += f", from {counted(plans['delay_frames'], 'frame')} after its estimates"
        text += "" if gain is None else f"; the stations expect {gain:+.2f} b/s/Hz of such a frame over track"
    elif "on_hold" in plans:
        text += f", since {plans['on_hold']}"
    yield f"{text}."
    for reason in list(dict.fromkeys(plans["staying_out"].values()))[:MOST_LISTED]:
        names = [plain(name) for name, own in plans["staying_out"].items() if own == reason]
        yield f"Staying out of plans: {listed(names)} ({plain(reason)})."
    if bits := plans.get("bits_per_frame"):
        name = max(bits, key=bits.__getitem__)
        rate = f"{bit_rate(plans['backhaul_bps'][name])}, or " if "backhaul_bps" in plans else ""
        yield f"Backhaul for prices and plans, most at {plain(name)}: {rate}{bits[name]:,.0f} bits a frame."
