"""What the soak does to a run. Each fault checks the run's response, and then mends what it broke."""

import signal
import time
from collections import defaultdict
from collections.abc import Callable

import numpy as np

from benchmarks.soak_ledger import Ledger
from benchmarks.soak_testbed import SoakFailure, Station, Testbed


class Faults:
    def __init__(self, testbed: Testbed, ledger: Ledger, rng: np.random.Generator) -> None:
        self._bed, self._ledger, self._rng = testbed, ledger, rng
        self.seconds: dict[str, list[float]] = defaultdict(list)  # what stopping and resuming took

    def without_restarts(self) -> list[Callable[[Station], None]]:
        return [
            self.pause_agent,
            self.pause_coordinator,
            self.partition,
            self.reset_connection,
            self.slow_link,
            self.delete_channel,
            self.freeze_channel,
            self.corrupt_channel,
            self.rename_channel_fast,
            self.hang_sink,
            self.delete_log,
            self.second_coordinator,
        ]

    def with_restarts(self) -> list[Callable[[Station], None]]:
        return [
            self.kill_agent,
            self.stop_agent,
            self.close_stderr,
            self.kill_coordinator,
            self.stop_coordinator,
            self.power_cut,
            self.resume_without_one,
            self.lose_all_radios,
            self.wrong_subcarriers,
            self.revoke_and_add,
        ]

    def all_back(self) -> None:
        """Wait for a new epoch with every station, for fresh beams at every sink, and for a status that says so."""
        self._epoch_without()
        self._bed.wait_for("fresh beams", lambda: all(each.told() == "fresh" for each in self._bed.stations))
        self._bed.wait_for("a well run", self._is_well)

    def pause_agent(self, station: Station) -> None:
        station.agent.send(signal.SIGSTOP)
        self._goes_on_without(station)
        station.agent.send(signal.SIGCONT)

    def pause_coordinator(self, station: Station) -> None:
        self._bed.coordinator.send(signal.SIGSTOP)
        self._told_stale(*self._bed.stations)
        self._bed.wait_for("a status that is not well", lambda: not self._is_well())
        self._bed.coordinator.send(signal.SIGCONT)

    def partition(self, station: Station) -> None:
        """When it heals, the old connection's last bytes arrive together with the new connection's first."""
        station.link.open.clear()
        self._goes_on_without(station)
        self._told_stale(station)
        station.link.open.set()

    def reset_connection(self, station: Station) -> None:
        station.link.reset()

    def slow_link(self, station: Station) -> None:
        station.link.bytes_per_second = 5000
        self._epoch_without()
        station.link.bytes_per_second = float("inf")

    def delete_channel(self, station: Station) -> None:
        self._silence_radio(station, station.radio.file.unlink)

    def freeze_channel(self, station: Station) -> None:
        self._silence_radio(station, lambda: None)

    def corrupt_channel(self, station: Station) -> None:
        self._silence_radio(station, lambda: station.radio.file.write_bytes(self._rng.bytes(200)))

    def rename_channel_fast(self, station: Station) -> None:
        period_s, station.radio.period_s = station.radio.period_s, 0.002
        for _ in range(3):
            self._epoch_without()
        station.radio.period_s = period_s

    def hang_sink(self, station: Station) -> None:
        (station.folder / "hang").touch()
        self._goes_on_without(station)
        (station.folder / "hang").unlink()

    def delete_log(self, station: Station) -> None:
        self._ledger.catch_up()
        (self._bed.out / f"{self._rng.choice(['wire', 'rounds', 'epochs', 'events'])}.jsonl").unlink(missing_ok=True)

    def second_coordinator(self, station: Station) -> None:
        flag = self._rng.choice(["--resume", "--overwrite"])
        second = self._bed.command("coordinator", "soak.toml", "--bind=tcp://127.0.0.1:*", "--out=out", flag)
        if second.returncode == 0 or "Traceback" in second.stderr:
            raise SoakFailure(f"a second coordinator with {flag} was not refused: {second.stderr}")

    def kill_agent(self, station: Station) -> None:
        station.agent.end(signal.SIGKILL)
        self._bed.let_run(self._rng.uniform(0, 2))
        station.agent.start()

    def stop_agent(self, station: Station) -> None:
        self.seconds["agent's stop"].append(station.agent.end(self._polite_signal()))
        self._told_stale(station)
        self._goes_on_without(station)
        station.agent.start()

    def close_stderr(self, station: Station) -> None:
        for process in (station.agent, self._bed.coordinator):
            process.end(signal.SIGKILL)
            process.start(closed_stderr=True)

    def kill_coordinator(self, station: Station) -> None:
        self._bed.coordinator.end(signal.SIGKILL)
        self._told_stale(*self._bed.stations)
        if self._is_well():
            raise SoakFailure("the status of a killed coordinator is well")
        self.resume()

    def stop_coordinator(self, station: Station) -> None:
        self.seconds["coordinator's stop"].append(self._bed.coordinator.end(self._polite_signal()))
        self._told_stale(*self._bed.stations)
        self.resume()

    def power_cut(self, station: Station) -> None:
        self._bed.coordinator.end(signal.SIGKILL)
        (self._bed.out / "result.json").write_bytes(b"")
        self.resume()

    def resume_without_one(self, station: Station) -> None:
        station.agent.end(signal.SIGKILL)
        self._kill_and_resume()
        self._goes_on_without(station)
        station.agent.start()

    def lose_all_radios(self, station: Station) -> None:
        for each in self._bed.stations:
            each.agent.end(signal.SIGKILL)
        self._bed.wait_for("a status that is not well", lambda: not self._is_well())
        self._bed.let_run(self._rng.uniform(2, 5))
        for each in self._bed.stations:
            each.agent.start()

    def wrong_subcarriers(self, station: Station) -> None:
        """A radio comes back with another bandwidth while the coordinator restarts, and is the first to join."""
        others = [each for each in self._bed.stations if each is not station]
        station.agent.end(signal.SIGKILL)
        for each in others:
            each.link.open.clear()
        station.radio.subcarriers = 2
        station.radio.write()
        station.agent.start()
        with station.agent.may_end():
            self._kill_and_resume()
            self._bed.let_run(3)
            for each in others:
                each.link.open.set()
            self._goes_on_without(station)
        station.radio.subcarriers = 1
        station.radio.write()
        station.agent.start()

    def revoke_and_add(self, station: Station) -> None:
        names = [each.name for each in self._bed.stations]
        self._bed.admit([name for name in names if name != station.name])
        with station.agent.may_end():
            self._kill_and_resume()
            self._epoch_without()
            self._told_stale(station)
        self._bed.admit(names)
        self._kill_and_resume()
        station.agent.start()

    def _kill_and_resume(self) -> None:
        self._bed.coordinator.end(signal.SIGKILL)
        self.resume()

    def resume(self) -> None:
        coordinator = self._bed.coordinator
        coordinator.start()

        def is_up() -> bool:
            status = self._bed.status()
            return status is not None and status["pid"] == coordinator.pid and status["state"] != "starting"

        self._bed.wait_for("the resumed coordinator", is_up)
        self.seconds["coordinator's resume"].append(time.monotonic() - coordinator.started)

    def _silence_radio(self, station: Station, damage: Callable[[], object]) -> None:
        with station.radio.writing:
            station.radio.on = False
            damage()
        self._goes_on_without(station)
        self._told_stale(station)
        station.radio.on = True

    def _polite_signal(self) -> signal.Signals:
        return signal.Signals(self._rng.choice([signal.SIGTERM, signal.SIGINT, signal.SIGHUP]))

    def _is_well(self) -> bool:
        status = self._bed.status()
        return status is not None and status["well"]

    def _epoch_without(self, *missing: Station) -> None:
        self._ledger.catch_up()
        seen, names = len(self._ledger.epochs), [station.name for station in missing]
        self._bed.wait_for(
            f"an epoch without {names or 'a missing station'}",
            lambda: len(self._ledger.epochs) > seen and self._ledger.missing_in_last == names,
        )

    def _goes_on_without(self, station: Station) -> None:
        self._epoch_without(station)
        self._bed.wait_for("a status that is not well", lambda: not self._is_well())

    def _told_stale(self, *stations: Station) -> None:
        self._bed.wait_for("the sinks to hear of stale beams", lambda: all(s.told() == "stale" for s in stations))
