"""`python -m benchmarks.live_path`: the time of a warm round and of a commit of `price`, over ZeroMQ on loopback."""

from statistics import median

from benchmarks.measure import SCENARIOS, finish, running
from vhetnet.coordinator.records.logs import read_log
from vhetnet.terminal.tables import table

EPOCHS, COLD_EPOCHS = 150, 10
TRIALS = 5


def trial() -> list[float]:
    """The medians in ms, on the paper's network with walking users. They include both ends' computing and logs."""
    flags = "--method", "price", "--epochs", EPOCHS, "--no-report"
    with running("run", SCENARIOS / "walking.toml", *flags) as (process, out):
        finish(process, out)
        rounds = [line["seconds"] for line in read_log(out, "rounds") if line["epoch"] >= COLD_EPOCHS]
        epochs = list(read_log(out, "epochs"))[COLD_EPOCHS:]
    commits = [line["time_to_beams_seconds"] - line["solve_seconds"] for line in epochs]
    return [1e3 * median(rounds), 1e3 * median(commits)]


if __name__ == "__main__":
    print(table(["round\nms", "commit\nms"], [trial() for _ in range(TRIALS)]))
