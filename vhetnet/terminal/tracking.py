"""How tracking has gone, in the sentences that the summary, the status and the report share."""

from collections.abc import Iterator

from vhetnet.common.basics.words import MOST_LISTED, bit_rate, counted, listed, plain
from vhetnet.coordinator.records.epoch_record import CancellationFacts


def prediction_gain(gain_db: float) -> str:
    side = "below" if gain_db > -0.05 else "above"
    return f"its error is {abs(gain_db):.1f} dB {side} that of holding the last estimate"


def cancellation_sentences(facts: CancellationFacts) -> Iterator[str]:
    """How an epoch of `joint-track` went, for the summary, the status and the report."""
    text, gain = (
        f"Cancellation: on the air in {facts['share']:.0%} of the last epoch's frames",
        facts.get("expected_gain"),
    )
    if facts["share"]:
        text += f", from {counted(facts['delay_frames'], 'frame')} after the estimates"
        text += "" if gain is None else f"; the stations expect {gain:+.2f} b/s/Hz of such a frame over track"
    elif "on_hold" in facts:
        text += f", since {facts['on_hold']}"
    yield f"{text}."
    for reason in list(dict.fromkeys(facts["staying_out"].values()))[:MOST_LISTED]:
        names = [plain(name) for name, own in facts["staying_out"].items() if own == reason]
        yield f"Not cancelling: {listed(names)} ({plain(reason)})."
    if bits := facts.get("bits_per_frame"):
        name = max(bits, key=bits.__getitem__)
        rate = f"{bit_rate(facts['backhaul_bps'][name])}, or " if "backhaul_bps" in facts else ""
        yield f"Backhaul for prices and targets, most at {plain(name)}: {rate}{bits[name]:,.0f} bits a frame."
