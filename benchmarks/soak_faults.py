"""What the soak does to a run. Each fault checks the run's response, and then mends what it broke."""

import json
import resource
import signal
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress

import numpy as np
import psutil

from benchmarks.soak_ledger import Ledger
from benchmarks.soak_testbed import SET_ASIDE, SoakFailure, SoakStation, Testbed

UNREAD_EPOCHS = 40
"""More than the buffers between an agent and its radio hold."""


class Faults:
    def __init__(self, testbed: Testbed, ledger: Ledger, rng: np.random.Generator) -> None:
        self._bed, self._ledger, self._rng = testbed, ledger, rng
        self.seconds: dict[str, list[float]] = defaultdict(list)  # what stopping and resuming took

    def without_restarts(self) -> list[Callable[[SoakStation], None]]:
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
            self.slow_radio,
            self.wild_frame_number,
            self.taken_ipc_path,
        ]

    def with_restarts(self) -> list[Callable[[SoakStation], None]]:
        return [
            self.kill_agent,
            self.stop_agent,
            self.close_stderr,
            self.kill_coordinator,
            self.stop_coordinator,
            self.power_cut,
            self.full_disk,
            self.resume_without_one,
            self.lose_all_radios,
            self.wrong_subcarriers,
            self.revoke_and_add,
        ]

    def all_back(self) -> None:
        """Wait for a new epoch with every station, for fresh beams at every sink, and for a status that says so."""
        self._epoch_without()
        self._bed.wait_for("fresh beams", lambda: all(each.radio.told() == "fresh" for each in self._bed.stations))
        self._bed.wait_for("a well run", self._is_well)

    def pause_agent(self, station: SoakStation) -> None:
        station.agent.send(signal.SIGSTOP)
        self._goes_on_without(station)
        station.agent.send(signal.SIGCONT)

    def pause_coordinator(self, station: SoakStation) -> None:
        self._bed.coordinator.send(signal.SIGSTOP)
        self._told_stale(*self._bed.stations)
        self._bed.wait_for("a status that is not well", lambda: not self._is_well())
        self._bed.coordinator.send(signal.SIGCONT)

    def partition(self, station: SoakStation) -> None:
        """When it heals, the old connection's last bytes arrive together with the new connection's first."""
        station.link.open.clear()
        self._goes_on_without(station)
        self._told_stale(station)
        station.link.open.set()

    def reset_connection(self, station: SoakStation) -> None:
        station.link.reset()

    def slow_link(self, station: SoakStation) -> None:
        station.link.bytes_per_second = 5000
        self._epoch_without()
        station.link.bytes_per_second = float("inf")

    def delete_channel(self, station: SoakStation) -> None:
        station = self._with_files(station)
        self._silence_radio(station, station.radio.file.unlink)

    def freeze_channel(self, station: SoakStation) -> None:
        self._silence_radio(station, lambda: None)

    def corrupt_channel(self, station: SoakStation) -> None:
        station = self._with_files(station)
        self._silence_radio(station, lambda: station.radio.file.write_bytes(self._rng.bytes(200)))

    def rename_channel_fast(self, station: SoakStation) -> None:
        period_s, station.radio.period_s = station.radio.period_s, 0.002
        for _ in range(3):
            self._epoch_without()
        station.radio.period_s = period_s

    def hang_sink(self, station: SoakStation) -> None:
        station = self._with_files(station)
        (station.folder / "hang").touch()
        self._goes_on_without(station)
        (station.folder / "hang").unlink()

    def delete_log(self, station: SoakStation) -> None:
        """The log goes by way of the ledger, which deletes it. The run must then secure its totals."""
        name, before = f"{self._rng.choice(['wire', 'rounds', 'epochs', 'events'])}.jsonl", time.time()
        with suppress(FileNotFoundError):  # it is rotating just now
            (self._bed.out / name).rename(self._bed.folder / SET_ASIDE / f"moved-{name}")
        checkpoint = self._bed.out / "checkpoint.json"
        self._bed.wait_for("a new checkpoint", lambda: json.loads(checkpoint.read_text())["time"] > before)

    def slow_radio(self, station: SoakStation) -> None:
        """A radio that has stopped reading must still end on the mute, which comes when every buffer is full."""
        self._bed.stream_radio.reads, streamed = False, self._bed.stations[-1]
        known = len(self._ledger.epochs)
        self._bed.wait_for("beams to pile up", lambda: len(self._ledger.epochs) > known + UNREAD_EPOCHS)
        streamed.radio.on = False
        self._goes_on_without(streamed)
        self._bed.stream_radio.reads = True
        self._told_stale(streamed)
        streamed.radio.on = True

    def wild_frame_number(self, station: SoakStation) -> None:
        for number in (2**64 - 1, 2**63, 2**64 - 1):
            self._bed.stream_radio.wild_numbers.append(number)
            self._bed.wait_for("the frame to be sent", lambda: not self._bed.stream_radio.wild_numbers)
            self._epoch_without()

    def taken_ipc_path(self, station: SoakStation) -> None:
        """An agent and a coordinator are each told to listen where a live socket is, and where a user's file is."""
        bed = self._bed
        notes = bed.stream_radio.beams_path.with_name("notes")
        notes.write_text("mine")
        agent = "agent", *bed.stations[-1].flags, "--wait=1", "--out=other"
        coordinator = "coordinator", "soak.toml", "--wait=1", "--out=other"
        for path in (bed.stream_radio.beams_path, notes):
            before = path.stat()
            for words in ((*agent, f"--sink=ipc://{path}"), (*coordinator, f"--bind=ipc://{path}")):
                refusal = bed.command(*words).stderr
                if "cannot listen" not in refusal or not path.exists() or path.stat().st_ctime_ns != before.st_ctime_ns:
                    raise SoakFailure(f"a second {words[0]} was not kept from {path}: {refusal}")

    def second_coordinator(self, station: SoakStation) -> None:
        flag = self._rng.choice(["--resume", "--overwrite"])
        second = self._bed.command("coordinator", "soak.toml", "--bind=tcp://127.0.0.1:*", "--out=out", flag)
        if second.returncode == 0 or "Traceback" in second.stderr:
            raise SoakFailure(f"a second coordinator with {flag} was not refused: {second.stderr}")

    def kill_agent(self, station: SoakStation) -> None:
        station.agent.end(signal.SIGKILL)
        self._bed.let_run(self._rng.uniform(0, 2))
        station.agent.start()

    def stop_agent(self, station: SoakStation) -> None:
        self.seconds["agent's stop"].append(station.agent.end(self._polite_signal()))
        self._told_stale(station)
        self._goes_on_without(station)
        station.agent.start()

    def close_stderr(self, station: SoakStation) -> None:
        for process in (station.agent, self._bed.coordinator):
            process.end(signal.SIGKILL)
            process.start(closed_stderr=True)

    def kill_coordinator(self, station: SoakStation) -> None:
        self._bed.coordinator.end(signal.SIGKILL)
        self._told_stale(*self._bed.stations)
        if self._is_well():
            raise SoakFailure("the status of a killed coordinator is well")
        self.resume()

    def stop_coordinator(self, station: SoakStation) -> None:
        self.seconds["coordinator's stop"].append(self._bed.coordinator.end(self._polite_signal()))
        self._told_stale(*self._bed.stations)
        self.resume()

    def power_cut(self, station: SoakStation) -> None:
        self._bed.coordinator.end(signal.SIGKILL)
        (self._bed.out / "result.json").write_bytes(b"")
        self.resume()

    def full_disk(self, station: SoakStation) -> None:
        """The coordinator can write nothing more, and ends. Its agents must wait for the next one."""
        coordinator = self._bed.coordinator
        with coordinator.may_end():
            psutil.Process(coordinator.pid).rlimit(resource.RLIMIT_FSIZE, (0, 0))
            self._bed.wait_for("the coordinator to end", lambda: coordinator.has_ended)
        self._told_stale(*self._bed.stations)
        self.resume()

    def resume_without_one(self, station: SoakStation) -> None:
        station.agent.end(signal.SIGKILL)
        self._kill_and_resume()
        self._goes_on_without(station)
        station.agent.start()

    def lose_all_radios(self, station: SoakStation) -> None:
        for each in self._bed.stations:
            each.agent.end(signal.SIGKILL)
        self._bed.wait_for("a status that is not well", lambda: not self._is_well())
        self._bed.let_run(self._rng.uniform(2, 5))
        for each in self._bed.stations:
            each.agent.start()

    def wrong_subcarriers(self, station: SoakStation) -> None:
        """A radio comes back with another bandwidth while the coordinator restarts, and is the first to join."""
        station = self._with_files(station)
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

    def revoke_and_add(self, station: SoakStation) -> None:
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

    def _with_files(self, station: SoakStation) -> SoakStation:
        return self._bed.stations[0] if station.radio is self._bed.stream_radio else station

    def resume(self, *flags: str) -> None:
        coordinator = self._bed.coordinator
        coordinator.start(*flags)

        def is_up() -> bool:
            status = self._bed.status()
            return status is not None and status["pid"] == coordinator.pid and status["state"] != "starting"

        self._bed.wait_for("the resumed coordinator", is_up)
        self.seconds["coordinator's resume"].append(time.monotonic() - coordinator.started)

    def _silence_radio(self, station: SoakStation, damage: Callable[[], object]) -> None:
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

    def _epoch_without(self, *missing: SoakStation) -> None:
        self._ledger.catch_up()
        seen, names = len(self._ledger.epochs), [station.name for station in missing]
        self._bed.wait_for(
            f"an epoch without {names or 'a missing station'}",
            lambda: len(self._ledger.epochs) > seen and self._ledger.missing_in_last == names,
        )

    def _goes_on_without(self, station: SoakStation) -> None:
        self._epoch_without(station)
        self._bed.wait_for("a status that is not well", lambda: not self._is_well())

    def _told_stale(self, *stations: SoakStation) -> None:
        self._bed.wait_for(
            "the sinks to hear of stale beams", lambda: all(each.radio.told() == "stale" for each in stations)
        )
