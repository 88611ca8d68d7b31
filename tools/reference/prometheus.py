"""The metrics that a coordinator serves. Its source gives each one's help text right after its name."""

import ast
from collections.abc import Iterator

from tools.reference.fields import parsed
from tools.reference.tables import markdown_table
from vhetnet.coordinator.monitoring import metrics


def prometheus_table() -> str:
    return markdown_table(["Metric", "Labels", "Meaning"], sorted(_rows()))


def _rows() -> Iterator[tuple[str, str, str]]:
    for node in ast.walk(parsed(metrics.__name__)):
        match node:
            case ast.Tuple([ast.Constant(str(name)), ast.Constant(str(meaning)), *_]) if name.startswith("vhetnet_"):
                yield f"`{name}`", "", meaning
            case ast.Call(kind, [ast.Constant(str(name)), ast.Constant(str(meaning)), *_], keywords):
                labels = [label for each in keywords if each.arg == "labels" for label in ast.literal_eval(each.value)]
                suffix = "_total" if ast.unparse(kind).startswith("Counter") else ""
                if name.startswith("vhetnet_"):
                    yield f"`{name}{suffix}`", ", ".join(f"`{label}`" for label in labels), meaning
