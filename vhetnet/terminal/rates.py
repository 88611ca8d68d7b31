"""What a run delivered in Mbit/s, and through which transmitter, in the sentences of its summary and its report."""

from collections.abc import Iterator

from vhetnet.common.basics.words import bit_rate, counted, duration, plain
from vhetnet.common.radio.mcs import SCHEMES
from vhetnet.common.settings.radio import RadioSettings
from vhetnet.coordinator.records.epoch_record import Rates
from vhetnet.coordinator.records.result import RunResult
from vhetnet.terminal import findings


def radio_of(result: RunResult) -> RadioSettings:
    """The run's `[radio]` table. A run of release 0.2.0 or before has the defaults."""
    return RadioSettings.model_construct(**result["settings"].get("radio", {}))


def noise_dbm(result: RunResult) -> float:
    """The noise per user and subcarrier that the run was solved with."""
    return radio_of(result).noise_dbm(findings.subcarrier_count(result), result["settings"]["noise_dbm"])


def best_known(result: RunResult) -> tuple[str, Rates] | None:
    """The run's rates and what to call them; without an evaluation, those of the design. None without a bandwidth."""
    if "rate_mbps" in result:
        kind = result.get("sinr_kind") or "true"
        return ("Delivered rate" if kind == "true" else f"{kind.capitalize()} rate"), result
    design = result.get("design")
    return ("Designed rate", design) if design and "rate_mbps" in design else None


def mbps(rate: float) -> str:
    """A number of Mbit/s with about three digits, and no unit."""
    return f"{rate:,.1f}" if rate >= 10 or rate == 0 else f"{rate:.3g}"


def rate_sentences(result: RunResult) -> Iterator[str]:
    if not (known := best_known(result)):
        return
    name, rates = known
    yield f"{name}: {_statistics(rates)}"
    if (on_air := findings.separate_on_air(result)) and "rate_mbps" in on_air:
        when = f"{findings.on_air_epoch(result)}, {duration(on_air['age_s'])} later"
        yield f"Rate on the air{when}: {_statistics(on_air)}"
    top, users = radio_of(result).top_mcs, len(rates["rate_mbps"])
    at_top, without = len(rates["top_mcs_users"]), rates["rate_mbps"].count(0)
    text = f"At the top MCS ({top}, {SCHEMES[top].modulation}): {at_top:,} of {counted(users, 'user')}"
    text += ", on whom more SINR is wasted." if at_top else "."
    yield f"{text} Under the lowest, with no data: {without:,}." if without else text


def _statistics(rates: Rates) -> str:
    median, low, whole = mbps(rates["median_mbps"]), mbps(rates["p5_mbps"]), mbps(sum(rates["rate_mbps"]))
    return f"median {median}, 5th percentile {low}, all users together {whole} Mbit/s"


def radio_sentences(result: RunResult) -> Iterator[str]:
    """The band and the transmitters that the figures assume, where the run has set them."""
    radio = radio_of(result)
    if radio.bandwidth_mhz is not None:
        text = f"Radio: {radio.bandwidth_mhz:g} MHz with {100 * radio.overhead:.3g}% overhead, "
        if radio.downlink_share < 1:
            text += f"{radio.downlink_share:.0%} of the time for the downlink, "
        text += f"noise {noise_dbm(result):.1f} dBm{' a subcarrier' if findings.subcarrier_count(result) > 1 else ''}"
        yield f"{text}." if flaws(radio) else f"{text}, ideal transmitters."
    if found := flaws(radio):
        optimizes = result.get("optimizes") is not None
        design = "allows for" if result["settings"]["robust"] and optimizes else "ignores"
        yield f"Transmitters: {', '.join(found)}. The score counts that, and the design {design} it."


def flaws(radio: RadioSettings) -> list[str]:
    found = [f"EVM {radio.evm_percent:g}%"] if radio.evm_percent else []
    errors = {"°": radio.calibration_error_deg, " dB": radio.calibration_error_db}
    if any(errors.values()):
        spreads = " and ".join(f"{error:g}{unit}" for unit, error in errors.items() if error)
        found.append(f"calibration error {spreads} at each antenna")
    if radio.weight_bits is not None:
        found.append(f"weights of {radio.weight_bits} bits")
    return found


def backhaul_sentence(result: RunResult) -> str | None:
    """The load of the site whose backhaul carries most."""
    if not (loads := result.get("site_backhaul") or result.get("backhaul")):
        return None
    name = max(loads, key=lambda name: (loads[name]["user_data_bps"] or 0) + (loads[name]["coordination_bps"] or 0))
    data, coordination = loads[name]["user_data_bps"], loads[name]["coordination_bps"]
    parts = [] if data is None else [f"{bit_rate(data)} of users' data"]
    if coordination is not None:
        parts.append(f"{bit_rate(coordination)} of coordination, at an epoch every {duration(result['epoch_s'])}")
    return f"Backhaul, most at {plain(name)}: {' and '.join(parts)}." if parts else None
