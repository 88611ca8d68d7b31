"""Prometheus metrics of a live run, served over HTTP from a thread. A scrape reads the last published status."""

from collections.abc import Iterator

from prometheus_client import CollectorRegistry, Histogram, ProcessCollector, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from vhetnet.common.basics.errors import VhetnetError
from vhetnet.coordinator.network.station_link import State
from vhetnet.coordinator.records.epoch_record import EpochRecord
from vhetnet.coordinator.records.result import EXIT_CODES
from vhetnet.coordinator.records.status import EpochStatus, LiveStatus, StationStatus, judge

BUCKETS_S = 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 120


class Metrics(Collector):
    def __init__(self, address: str) -> None:
        self.status: LiveStatus | None = None
        self.last_epoch: EpochRecord | None = None
        registry = CollectorRegistry()
        self.time_to_beams = Histogram(
            "vhetnet_time_to_beams_seconds",
            "From when every station has its channel to the last station's commit.",
            buckets=BUCKETS_S,
            registry=registry,
        )
        ProcessCollector(registry=registry)
        registry.register(self)
        host, _, port = address.rpartition(":")
        try:
            self._server, self._thread = start_http_server(int(port), host.strip("[]"), registry)
        except OSError as error:
            raise VhetnetError(
                f"cannot serve metrics on {address}: {str(error.strerror).lower()}; give --metrics a free port, on an "
                "address of this host"
            ) from None
        self.url = f"http://{host}:{self._server.server_port}/metrics"

    @property
    def is_serving(self) -> bool:
        return self._thread.is_alive()

    def collect(self) -> Iterator[Metric]:
        status = self.status
        if status is None:
            return
        yield from _run_metrics(status)
        if status["last_epoch"] is not None:
            yield from _epoch_metrics(status["last_epoch"])
        yield from _station_metrics(status["stations"])
        if (record := self.last_epoch) is not None and "rate_mbps" in record:
            yield from _rate_metrics(record)

    def close(self) -> None:
        self._server.shutdown()
        self._server.server_close()


def _run_metrics(status: LiveStatus) -> Iterator[Metric]:
    info = GaugeMetricFamily("vhetnet_run_info", "The run's name and method.", labels=["run", "method"])
    info.add_metric([status["run"], status["method"]], 1)
    yield info
    well = judge(status, locked=True)["well"]  # at the scrape, since a main loop that hangs publishes nothing
    yield GaugeMetricFamily("vhetnet_well", "1 while `vhetnet status` would exit with 0.", 1 if well else 0)
    yield GaugeMetricFamily("vhetnet_status_timestamp_seconds", "When these values were taken.", status["time"])
    epochs = CounterMetricFamily("vhetnet_epochs", "Finished epochs, by their status.", labels=["status"])
    for name, count in (dict.fromkeys(EXIT_CODES, 0) | status["epochs_by_status"]).items():
        epochs.add_metric([name], count)
    yield epochs


def _epoch_metrics(epoch: EpochStatus) -> Iterator[Metric]:
    cancellation = epoch.get("plans")
    for name, meaning, value in (
        ("vhetnet_se_mean", "The users' mean spectral efficiency in the last epoch, in b/s/Hz.", epoch["mean_se"]),
        ("vhetnet_se_min", "The lowest spectral efficiency in the last epoch, in b/s/Hz.", epoch["min_se"]),
        ("vhetnet_se_on_air_mean", "The users' mean SE on the air, in b/s/Hz.", epoch.get("on_air_mean_se")),
        ("vhetnet_pf", "The sum of log2(SE) over the users in the last epoch.", epoch["pf"]),
        ("vhetnet_rate_median_mbps", "The users' median rate in the last epoch.", epoch.get("median_mbps")),
        ("vhetnet_rate_p5_mbps", "The 5th percentile of the users' rates in the last epoch.", epoch.get("p5_mbps")),
        ("vhetnet_users_at_top_mcs", "Users whose rate more SINR would not raise.", epoch.get("users_at_top_mcs")),
        (
            "vhetnet_planned_share",
            "The share of the last epoch's frames that were sent with cancellation.",
            cancellation and cancellation["share"],
        ),
        ("vhetnet_rounds", "Rounds of the last epoch.", epoch["rounds"]),
        ("vhetnet_last_epoch_timestamp_seconds", "When the last epoch ended.", epoch["time"]),
    ):
        if value is not None:
            yield GaugeMetricFamily(name, meaning, value)
    if sinr_kind := epoch.get("sinr_kind"):
        kind = GaugeMetricFamily("vhetnet_se_kind", "1 for the kind of the last epoch's SE and PF.", labels=["kind"])
        kind.add_metric([sinr_kind], 1)
        yield kind


def _rate_metrics(record: EpochRecord) -> Iterator[Metric]:
    rates = GaugeMetricFamily("vhetnet_user_rate_mbps", "A user's rate in the last epoch.", labels=["user"])
    names = record.get("user_names")
    for user, rate in enumerate(record["rate_mbps"]):
        rates.add_metric([names[user] if names else str(user)], rate)
    loads = GaugeMetricFamily("vhetnet_user_data_mbps", "The user data that a station needs.", labels=["station"])
    for station, load in record.get("user_data_mbps", {}).items():
        loads.add_metric([station], load)
    yield from (rates, loads)


def _station_metrics(stations: dict[str, StationStatus]) -> Iterator[Metric]:
    states = GaugeMetricFamily("vhetnet_station_state", "1 for the station's state.", labels=["station", "state"])
    ages = GaugeMetricFamily("vhetnet_channel_age_seconds", "The age of a station's live channel.", labels=["station"])
    sizes = CounterMetricFamily("vhetnet_wire_bytes", "Bytes above TCP.", labels=["station", "direction"])
    for name, station in stations.items():
        for state in State:
            states.add_metric([name, state.value], 1 if station["state"] == state else 0)
        if station["channel_age_s"] is not None:
            ages.add_metric([name], station["channel_age_s"])
        sizes.add_metric([name, "up"], station["wire_bytes_up"])
        sizes.add_metric([name, "down"], station["wire_bytes_down"])
    yield from (states, ages, sizes)
