"""The whole page, and the records that it lists."""

from pathlib import Path

import jinja2

from tools.reference.commands import all_commands, command_sections
from tools.reference.prometheus import prometheus_table
from tools.reference.python import python_sections
from tools.reference.tables import Tables, markdown_table
from vhetnet.bs_agent.output.beam_files import BeamRecord
from vhetnet.common.geography.cells import MEANINGS
from vhetnet.common.scenario import FORMAT_VERSION
from vhetnet.common.settings.feeds import BeamAddress, EstimateAddress
from vhetnet.coordinator.records.epoch_record import EpochLine, EpochRecord, RoundLine
from vhetnet.coordinator.records.logs import EventLine
from vhetnet.coordinator.records.result import EXIT_CODES, RunFields
from vhetnet.coordinator.records.status import LiveStatus
from vhetnet.coordinator.records.traffic import WireLine
from vhetnet.planning.record import PlanRecord
from vhetnet.studies.records import METRICS, SolveRecord
from vhetnet.studies.study import StudyFacts, StudyRecord
from vhetnet.terminal.comparison import ComparisonRow

HERE = Path(__file__).parent
PAGE = HERE.parents[1] / "docs" / "reference.md"
RECORDS: dict[str, tuple[type, ...]] = {
    "result.json": (EpochRecord, RunFields),
    "epochs.jsonl": (EpochLine,),
    "rounds.jsonl": (RoundLine,),
    "wire.jsonl": (WireLine,),
    "events.jsonl": (EventLine,),
    "status.json": (LiveStatus,),
    "station.json": (BeamRecord,),
    "comparison.json": (ComparisonRow,),
    "study.json": (StudyRecord, StudyFacts),
    "results.sqlite": (SolveRecord,),
    "plan.json": (PlanRecord,),
}
"""The types that together hold the fields of a file, or of each of its lines or rows."""


def reference() -> str:
    tables = Tables(RECORDS)
    text = (HERE / "page.md.jinja").read_text("utf-8")
    return jinja2.Template(text, undefined=jinja2.StrictUndefined, keep_trailing_newline=True).render(
        scenario_version=FORMAT_VERSION,
        scenario_keys=tables.scenario_keys(),
        estimate_options=tables.options(EstimateAddress),
        beam_options=tables.options(BeamAddress),
        list_columns=markdown_table(["Key", "The column gives"], ((f"`{k}`", text) for k, text in MEANINGS.items())),
        commands=command_sections(all_commands()),
        prometheus=prometheus_table(),
        python=python_sections(),
        exit_code=EXIT_CODES,
        fields=tables.file,
        metrics=markdown_table(["Metric", "Meaning"], ((f"`{name}`", label) for name, label in METRICS.items())),
    )
