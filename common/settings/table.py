"""What every table of a scenario has in common, and the ranges that several of them use."""

from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from vhetnet.common.errors import suggest


def folded(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def between(lowest: float, highest: float, what: str) -> AfterValidator:
    """A range whose error names both of its ends."""

    def check(value: float) -> float:
        if not lowest <= value <= highest:
            raise ValueError(f"give {what} from {lowest:g} to {highest:g}, not {value:g}")
        return value

    return AfterValidator(check)


Word = BeforeValidator(folded)
Dbm = Annotated[float, Field(ge=-250, le=150)]
ErrorDb = Annotated[float, Field(ge=-100, le=0)]
PhaseDeg = Annotated[float, Field(ge=0, le=180)]
Positive = Annotated[float, Field(gt=0)]
Rounds = Annotated[int, Field(ge=1, le=100_000)]
Plugin = Annotated[str, Field(pattern=r"^[\w.]+:\w+$")]


class Table(BaseModel):
    """A TOML table: keys in any letter case, and a suggestion for one that is mistyped."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        lowered = {folded(key): value for key, value in data.items()}
        if len(lowered) < len(data):
            raise ValueError("a key is given twice, in different letter case; remove one")
        for key, value in lowered.items():
            if key not in cls.model_fields:
                raise ValueError(f"unknown key '{key}'; {suggest(str(key), cls.model_fields)}")
            if isinstance(value, bool) and cls.model_fields[key].annotation not in (bool, bool | None):
                raise ValueError(f"'{key}' does not take true or false; give a value or leave the key out")
        return lowered
