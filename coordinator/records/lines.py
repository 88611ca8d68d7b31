"""The lines of a run's logs."""

from vhetnet.coordinator.records.logs import EventLine as EventLine
from vhetnet.coordinator.records.traffic import WireLine as WireLine
