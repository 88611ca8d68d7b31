"""An agent's health check: its station.json must tell of beams that are recent and not stale.

Usage: agent_health.py STATION_JSON MAX_AGE_SECONDS
"""

import json
import sys
import time
from pathlib import Path


def problem(record_file: Path, max_age_s: float) -> str | None:
    try:
        record = json.loads(record_file.read_text("utf-8"))
    except (OSError, ValueError) as error:
        return f"the station has no beams yet ({error})"
    if record["stale"]:
        return f"the beams of epoch {record['epoch']} are stale"
    age_s = time.time() - record["time"]
    return f"the last beams are {age_s:.0f} s old" if age_s > max_age_s else None


if __name__ == "__main__":
    sys.exit(problem(Path(sys.argv[1]), float(sys.argv[2])))
