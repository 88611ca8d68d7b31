"""The report of one run."""

from collections import Counter
from pathlib import Path

from vhetnet.coordinator.records.traffic import DIRECTIONS, PHASES
from vhetnet.reports import conditions, run_charts
from vhetnet.reports.page import Page, Section, Table, number, settings_section
from vhetnet.reports.run_folder import Run

LISTS = {
    "missing_stations": "Stations missing at the end",
    "unserved": "Users whom no station reaches, left out of the PF",
    "infeasible_users": "Users whose SINR floor is out of reach",
    "below_floor": "Users whose true SINR is below the floor",
}
CSI_NOTE = "Shipping CSI means each channel up and its beams down, once per epoch, as bare numbers with no framing."


def compose(folder: Path, out: Path) -> Page:
    run = Run(folder)
    users = [run_charts.network_map(run), run_charts.se_per_user(run), run_charts.power_shares(run)]
    traffic = [CSI_NOTE, run_charts.bytes_by_station(run), run_charts.bytes_by_round(run), _traffic_table(run)]
    sections = [
        Section("Epochs", [run_charts.time_series([run])]),
        Section("Users" + ", in the last epoch" * (run.epoch_count > 1), [*users, _users_table(run)]),
        Section("Convergence", [run_charts.convergence(run)]),
        Section("Traffic", traffic if run.total("wire_bytes") else []),
        Section(
            "Stations and radio conditions",
            [*conditions.notes(run), conditions.stations_table(run), run_charts.subcarriers(run)],
        ),
        settings_section(run.settings),
    ]
    return Page(f"vhetnet run {run.result['run']}: {run.method}", facts(run), sections, warnings(run))


def facts(run: Run) -> dict[str, str]:
    result, seconds = run.result, run.result.get("time_to_beams_seconds")
    optimization = run.total("wire_bytes", "optimization") / run.epoch_count
    last, each = (", last epoch", " per epoch") if run.epoch_count > 1 else ("", "")
    return {
        "Status": result["status"],
        **({"Epochs": f"{run.epoch_count:,}"} if last else {}),
        f"Mean {run.se_label.replace('Exp', 'exp')}{last}": number(run.mean_se),
        f"PF{last}": number(result["pf"]),
        f"Rounds{last}": str(result["rounds"]),
        f"Time to beams{last}": number(seconds and 1000 * seconds, ",.1f", "ms"),
        f"Optimization bytes{each}": f"{optimization:,.0f}",
        "Against shipping CSI": number(optimization / run.csi_bytes if run.csi_bytes else None, ".0%"),
    }


def warnings(run: Run) -> list[str]:
    result = run.result
    found = [f"The run failed: {result['error']}"] if result.get("error") else []
    found += [f"{text}: {', '.join(map(str, result[key]))}." for key, text in LISTS.items() if result.get(key)]
    if result["se"] is None and result["status"] != "failed":
        found.append("The beams were not evaluated, so there is no true SE.")
    statuses = Counter(line["status"] for line in run.epochs)
    if run.epoch_count > 1 and set(statuses) - {"converged"}:
        found.append(f"Epochs in the log: {', '.join(f'{n:,} {status}' for status, n in statuses.most_common())}.")
    return found


def _users_table(run: Run) -> Table | None:
    if not run.result["se"]:
        return None
    pairs = zip(run.result["se"], run.result["sinr_db"], strict=True)
    rows = [(user, number(se), number(sinr_db if se else None, ".1f")) for user, (se, sinr_db) in enumerate(pairs)]
    worst = ", worst subcarrier" * ("pf_by_subcarrier" in run.result)
    return Table("users", "Each user's figures", ("User", run.se_label, f"SINR (dB){worst}"), rows, folded=True)


def _traffic_table(run: Run) -> Table:
    counted = any("kernel" in station for station in run.traffic.values())
    rows = []
    for name, station in run.traffic.items():
        for direction in DIRECTIONS:
            entry = station[direction]
            csi = run.stations[name]["csi_bytes"] // 2 * run.epoch_count if name in run.stations else None
            counts = [
                entry["messages"],
                entry["scalars"],
                *(entry["by_phase"][phase]["wire_bytes"] for phase in PHASES),
            ]
            counts += [entry["wire_bytes"], *[(station.get("kernel") or {}).get(direction)] * counted, csi]
            rows.append([name, direction, *(number(count, ",d") for count in counts)])
    columns = ["Station", "Way", "Messages", "Scalars", *map(str.capitalize, PHASES), "All bytes"]
    columns += [*["Kernel's count"] * counted, "Shipping CSI"]
    link = "encrypted" if run.result.get("encrypted") else "not encrypted"
    caption = f"The whole run, in bytes above TCP ({link}). Scalars are the real numbers of the optimization."
    return Table("traffic", caption, columns, rows)
