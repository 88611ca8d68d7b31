"""The tables of keys and of stored fields. A field that several records share gets one row, where it first occurs."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence

from tools.reference.fields import Field, fields_of, records_in
from tools.reference.values import default_and_meaning, values_of
from vhetnet.common.scenario import Scenario


def markdown_table(columns: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [columns, ["---"] * len(columns), *rows]
    return "\n".join("| " + " | ".join(cell.replace("|", "\\|") for cell in line) + " |" for line in lines)


def shared_sentences(names_by_place: Mapping[str, Sequence[str]]) -> str:
    return " ".join(f"As in {place}: {', '.join(names)}." for place, names in names_by_place.items())


class Tables:
    def __init__(self, records_by_file: Mapping[str, Sequence[type]]) -> None:
        self._records_by_file = records_by_file
        self._places: dict[tuple[type, str], str] = {}
        """Where each field has its row."""
        self._homes = {record: f"`{file}`" for file, records in records_by_file.items() for record in records}
        """Where each record is listed: under its own file, or else where it first occurs."""

    def scenario_keys(self) -> str:
        """The top level, and then each of its tables under a heading."""
        plain, sections = [], []
        for field in fields_of(Scenario):
            if tables := list(records_in(field.annotation, field.name)):
                sections.append((field, *tables[0]))
            else:
                plain.append(field)
        parts = ["### Top level", self._key_table((field.name, field) for field in plain)]
        for field, table, path in sorted(sections, key=lambda section: section[0].name == "sites"):  # after `stations`
            title = f"`[[{field.name}]]`" if path.endswith("[]") else f"`[{field.name}]`"
            rows, shared = self._rows(table, "", title)
            parts += [f"### {title}", f"{field.meaning} {shared}".strip(), self._key_table(rows) if rows else ""]
        return "\n\n".join(filter(None, parts))

    def options(self, address: type) -> str:
        return self._key_table((field.name, field) for field in fields_of(address) if field.name != "endpoint")

    def file(self, name: str) -> str:
        parts = [self._rows(record, "", f"`{name}`") for record in self._records_by_file[name]]
        rows = ([f"`{path}`", values_of(field), field.meaning] for own, _ in parts for path, field in own)
        table = markdown_table(["Field", "Values", "Meaning"], rows)
        return "\n\n".join(filter(None, [*(shared for _, shared in parts), table]))

    def _key_table(self, rows: Iterable[tuple[str, Field]]) -> str:
        def cells(path: str, field: Field) -> list[str]:
            default, meaning = default_and_meaning(field)
            return [f"`{path}`", default, values_of(field), meaning]

        return markdown_table(["Key", "Default", "Values", "Meaning"], (cells(*row) for row in rows))

    def _rows(self, record: type, prefix: str, place: str) -> tuple[list[tuple[str, Field]], str]:
        """The fields that have no row yet, by their dotted paths, and a sentence that says where the others are."""
        if (home := self._homes.setdefault(record, place)) != place:
            return [], f"Its entries are those of {home}."
        own, shared = [], defaultdict(list)
        for field in fields_of(record):
            if (earlier := self._places.setdefault((field.owner, field.name), place)) == place:
                own.append(field)
            else:
                shared[earlier].append(f"`{field.name}`")
        return [row for field in own for row in self._with_parts(prefix + field.name, field)], shared_sentences(shared)

    def _with_parts(self, path: str, field: Field) -> Iterator[tuple[str, Field]]:
        rows: list[tuple[str, Field]] = []
        for record, inner in records_in(field.annotation, path):
            rows, shared = self._rows(record, f"{inner}.", f"`{inner}`")
            meaning, mark, default = field.meaning.partition(" Default: ")
            field = field._replace(meaning=f"{meaning} {shared}".strip() + mark + default)
        yield path, field
        yield from rows
