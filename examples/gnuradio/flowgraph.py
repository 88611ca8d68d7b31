"""A simulated radio network in GNU Radio, steered by real agents. It imports nothing of vhetnet.

    QPSK ─► transmitter ─► amplifiers ─► air ─► + noise ─┬─► SINR meter
                 ▲                                       └─► estimator ─► ZMQ PUB Sink ─► agent ─┐
                 └─────────────────────────────────────────────────────── ZMQ SUB Source ◄───────┘

Run it with the Python that has GNU Radio, while `vhetnet run` serves the same scenario. docs/radios.md has the details.
"""

import argparse
import json
import signal
import sys
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from air import Air, Amplifiers, ClarkeFading
from gnuradio import analog, blocks, digital, gr, zeromq  # type: ignore[attr-defined]
from receivers import EstimateFlaws, Estimator, SinrMeter
from transmitter import DATA, PILOTS, BeamInput, Transmitter, pilot_symbols

SNR_RANGE_DB = 15, 25
"""Of a link, with the station's whole power on one antenna."""
QPSK = np.exp(1j * np.pi * np.array([1, 3, 5, 7]) / 4).tolist()
POLL_MS = 100


class Radio(NamedTuple):
    antennas: int
    watts: float
    estimates: str  # the endpoint that we publish on
    beams: str  # the endpoint that we subscribe to


class Testbed(NamedTuple):
    stations: list[Radio]
    users: int
    noise_watts: float
    evm_percent: float


class Measurement(NamedTuple):
    sinr_db: list[float]  # of each user, from the mean over the scored frames
    se: list[float]  # of each user: the mean of log2(1 + SINR), in b/s/Hz
    frames_per_second: float
    answered: float  # the share of the scored estimates for which all stations sent beams
    latency_ms: list[float]  # from an estimate to the last station's beams: the median and the 99th percentile


def read_testbed(path: Path) -> Testbed:
    def watts(dbm: float) -> float:
        return 10 ** (dbm / 10 - 3)

    scenario = tomllib.loads(path.read_text())
    stations = [
        Radio(entry["csi"]["shape"][0], watts(entry["power_dbm"]), entry["csi"]["stream"], entry["sink"].split("?")[0])
        for entry in scenario["stations"]
    ]
    evm_percent = scenario.get("radio", {}).get("evm_percent", 0)
    return Testbed(stations, scenario["users"], watts(scenario["noise_dbm"]), evm_percent)


class Flowgraph(gr.top_block):
    def __init__(self, testbed: Testbed, options: argparse.Namespace) -> None:
        super().__init__("vhetnet")
        stations, users, noise_watts, evm_percent = testbed
        evm_percent = evm_percent if options.evm is None else options.evm
        rng, frame_s = np.random.default_rng(options.seed), options.frame_ms / 1000
        antennas, watts = [station.antennas for station in stations], np.array([station.watts for station in stations])
        gains = 10 ** (rng.uniform(*SNR_RANGE_DB, (len(stations), users)) / 10) * noise_watts / watts[:, None]
        pilots = pilot_symbols(np.repeat(watts / antennas, antennas))
        received_length = (PILOTS + DATA) * users

        self.beam_inputs = [BeamInput(count, users) for count in antennas]
        clock_s = frame_s if options.real_time else None
        self.transmitter = Transmitter(self.beam_inputs, pilots, options.frames, options.hold, clock_s)
        fading = ClarkeFading(np.repeat(gains, antennas, 0), options.speed, rng)
        times_s = (np.arange(options.frames) + rng.uniform(0, options.time_jitter, options.frames)) * frame_s
        amplifier_rng, flaw_rng = (np.random.default_rng([options.seed, part]) for part in (1, 2))
        flaws = EstimateFlaws(options.phase_jumps, options.gain_steps, flaw_rng)
        self.amplifiers = Amplifiers(sum(antennas), PILOTS, DATA, evm_percent, amplifier_rng)
        self.air = Air(fading, PILOTS + DATA, times_s)
        self.estimator = Estimator(pilots, antennas, users, options.hold, flaws, times_s)
        self.meter = SinrMeter(users)

        symbols = blocks.stream_to_vector(gr.sizeof_gr_complex, DATA * users)
        self.connect(
            analog.random_uniform_source_b(0, 4, options.seed + 1), digital.chunks_to_symbols_bc(QPSK), symbols
        )
        # The adder takes several items at a time. On whole frames it would wait for those that need its output first.
        samples, adder = blocks.vector_to_stream(gr.sizeof_gr_complex, received_length), blocks.add_cc()
        received = blocks.stream_to_vector(gr.sizeof_gr_complex, received_length)
        amplifiers = [self.amplifiers] if evm_percent else []
        self.connect(symbols, self.transmitter, *amplifiers, self.air, samples, adder, received)
        self.connect(analog.noise_source_c(analog.GR_GAUSSIAN, np.sqrt(noise_watts), options.seed + 2), (adder, 1))
        self.connect(received, self.estimator)
        self.connect(received, self.meter)
        self.connect(symbols, (self.meter, 2))
        for block in (self.air, self.estimator, self.meter):
            self.connect((self.transmitter, 1), (block, 1))

        # The agents' whole interface: two stock blocks for each station, with "Pass Tags" on.
        for port, (station, beam_input) in enumerate(zip(stations, self.beam_inputs, strict=True)):
            frame = gr.sizeof_gr_complex, station.antennas * users
            self.connect((self.estimator, port), zeromq.pub_sink(*frame, station.estimates, POLL_MS, True))
            self.connect(zeromq.sub_source(*frame, station.beams, POLL_MS, True), beam_input)

    def measurement(self, skipped: int, hold: int) -> Measurement:
        sinr = np.array(self.meter.sinr[skipped:])
        departures = list(self.estimator.departures.items())[skipped // hold :]
        latencies_s = [
            max(station.arrivals[estimate] for station in self.beam_inputs) - departure
            for estimate, departure in departures
            if all(station.arrivals.get(estimate, 0) > departure for station in self.beam_inputs)
        ]
        return Measurement(
            sinr_db=(10 * np.log10(sinr.mean(0))).tolist(),
            se=np.log2(1 + sinr).mean(0).tolist(),
            frames_per_second=len(self.meter.sinr) / (self.transmitter.ended - self.transmitter.started),
            answered=len(latencies_s) / len(departures),
            latency_ms=(1000 * np.percentile(latencies_s, [50, 99])).tolist() if latencies_s else [],
        )


def up_to(highest: float) -> Callable[[str], float]:
    def number(text: str) -> float:
        if not 0 <= float(text) <= highest:
            raise argparse.ArgumentTypeError(f"give a number from 0 to {highest:g}, not {text}")
        return float(text)

    return number


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("scenario", nargs="?", type=Path, default=Path(__file__).with_name("scenario.toml"))
    parser.add_argument("--speed", type=float, default=1.4, help="of the users, in m/s (1.4)")
    parser.add_argument("--frame-ms", type=float, default=5, help="the length of a frame (5)")
    parser.add_argument("--frames", type=int, default=600, help="how many to send (600)")
    parser.add_argument("--skip", type=int, default=150, help="frames at the start that are not scored (150)")
    parser.add_argument("--hold", type=int, default=1, help="frames from one estimate to the next (1)")
    parser.add_argument("--real-time", action="store_true", help="send frames by the clock, and never wait for beams")
    parser.add_argument("--seed", type=int, default=1, help="of the channel, the symbols and the noise (1)")
    parser.add_argument("--json", type=Path, metavar="FILE", help="write the measurement there too")
    flaws = parser.add_argument_group("flaws of a real radio")
    for flag, highest, metavar, text in (
        ("--phase-jumps", 180, "DEG", "turn each user's estimate by up to this much in each frame; 180 is any phase"),
        ("--gain-steps", 20, "DB", "raise or lower 5%% of the estimates by this much"),
        ("--time-jitter", 0.9, "FRAMES", "send each frame up to this much late"),
    ):
        flaws.add_argument(flag, type=up_to(highest), default=0, metavar=metavar, help=f"{text} (0)")
    flaws.add_argument("--evm", type=up_to(50), metavar="PERCENT", help="of each antenna (radio.evm_percent, or 0)")
    options = parser.parse_args()
    if not 0 <= options.skip < options.frames or options.hold < 1 or options.frame_ms <= 0 or options.seed < 0:
        parser.error("--frames must exceed --skip, --hold and --frame-ms must be positive, and --seed 0 or more")
    return options


def main() -> None:
    options = arguments()
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        flowgraph = Flowgraph(read_testbed(options.scenario), options)
    except (OSError, KeyError, RuntimeError, tomllib.TOMLDecodeError) as error:
        sys.exit(f"error: cannot set up the radios of {options.scenario}: {type(error).__name__}: {error}")
    print(f"Sending pilots to the agents of `vhetnet run {options.scenario}`", flush=True)
    flowgraph.start()
    flowgraph.meter.finished.wait()
    flowgraph.stop()
    flowgraph.wait()
    if flowgraph.transmitter.unanswered:
        sys.exit(f"error: the agents sent no beams; is `vhetnet run {options.scenario}` running?")

    measured = flowgraph.measurement(options.skip, options.hold)
    print("User  SINR (dB)  SE (b/s/Hz)")
    for user, (sinr_db, se) in enumerate(zip(measured.sinr_db, measured.se, strict=True)):
        print(f"{user:4}  {sinr_db:9.1f}  {se:11.2f}")
    print(f"Mean SE from the received samples: {np.mean(measured.se):.2f} b/s/Hz")
    print(f"{measured.frames_per_second:.0f} frames a second; {measured.answered:.1%} of the estimates were answered")
    if measured.latency_ms:
        print("From estimate to beams: median {:.2f} ms, 99th percentile {:.2f} ms".format(*measured.latency_ms))
    if options.json:
        options.json.write_text(json.dumps(measured._asdict()))


if __name__ == "__main__":
    main()
