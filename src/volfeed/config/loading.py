"""Reading settings, and saying plainly what is wrong with them."""

import difflib
import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from volfeed.config.section import Section
from volfeed.config.settings import Settings
from volfeed.errors import InputError

_NEVER_CLOSES = {"opens": "00:00", "closes": "00:00"}
PRESETS: dict[str, dict[str, Any]] = {
    "demo": {
        "sources": [{"type": "simulator"}],
        "underlyings": {name: {"contract": _NEVER_CLOSES} for name in ("KOSPI200", "SPX")},
    },
    "deribit": {
        "sources": [{"type": "deribit"}],
        "parity": {"option_fee": 0.0003, "underlier_fee": 0.0005},
    },
    **{venue: {"sources": [{"type": venue}]} for venue in ("okx", "bybit", "binance")},
    "crypto": {
        "sources": [{"type": venue} for venue in ("deribit", "okx", "bybit", "binance")],
        "parity": {"underlier_fee": 0.0005},
    },
    "mqtt": {"sources": [{"type": "mqtt"}]},
    "kis": {
        "sources": [
            {
                "type": "kis",
                "app_key": {"env": "KIS_APP_KEY"},
                "app_secret": {"env": "KIS_APP_SECRET"},
            }
        ]
    },
    "databento": {"sources": [{"type": "databento", "key": {"env": "DATABENTO_API_KEY"}}]},
    "ibkr": {"sources": [{"type": "ibkr"}]},
}

Table = TypeVar("Table", bound=Section)

_MAX_BYTES = 2**20
_PREFIX = "VOLFEED_"


def load_settings(config: str | Path | None, flags: Mapping[str, Any] | None = None) -> Settings:
    """Read a file or a preset, then the environment, then `flags`; the later wins."""
    given = read_config(config) if config is not None else {}
    names = sorted(name for name in os.environ if name.upper().startswith(_PREFIX))
    environment = _from_environment() if names else {}
    origin = str(config or "settings")
    if environment:
        origin += f" (with {', '.join(names)})"
    return parse_settings(_merged(_merged(given, environment), flags or {}), origin)


def read_config(config: str | Path) -> dict[str, Any]:
    path = Path(config)
    if str(config) in PRESETS and not path.is_file():
        return PRESETS[str(config)]
    if not os.path.lexists(path):
        raise InputError(f"{config}: no such file, nor a preset ({', '.join(PRESETS)})")
    table = read_toml(config)
    try:
        _anchor_paths(table, path.parent)
    except ValueError as error:
        raise InputError(f"{config}: {error}") from None
    return table


def read_toml(config: str | os.PathLike[str]) -> dict[str, Any]:
    try:
        with Path(config).open("rb") as file:
            content = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{config}: {error.strerror}") from None
    if len(content) > _MAX_BYTES:
        raise InputError(f"{config}: the file may not exceed 1 MiB")
    encoding = "utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
    try:
        return tomllib.loads(content.decode(encoding))
    except UnicodeDecodeError:
        raise InputError(f"{config}: not UTF-8 text") from None
    except (ValueError, RecursionError) as error:  # also a number with too many digits
        raise InputError(f"{config}: not valid TOML: {error}") from None


def parse_settings(table: Mapping[str, Any], origin: str) -> Settings:
    if isinstance(notes := table.get("notes"), dict):
        read = {n: _with_term_sheet(own, f"{origin}: notes.{n}.terms") for n, own in notes.items()}
        table = {**table, "notes": read}
    return parse_table(Settings, table, origin)


def parse_table(model: type[Table], table: Mapping[str, Any], origin: str) -> Table:
    try:
        return model.model_validate(table)
    except ValidationError as error:
        faults = "; ".join(_explain(fault, model) for fault in error.errors())
        raise InputError(f"{origin}: {faults}") from None


def _with_term_sheet(note: Any, key: str) -> Any:
    """With the content of the file that `terms` names, if it does, in place of the path."""
    if not (isinstance(note, dict) and isinstance(path := note.get("terms"), str | Path)):
        return note
    try:
        terms = read_toml(path)
        _anchor(_histories_in(terms), Path(path).parent)
    except ValueError as error:
        raise InputError(f"{key}: {error}") from None
    return note | {"terms": terms}


def _histories_in(terms: Any) -> list[tuple[Any, str]]:
    listed = terms.get("underlyings") if isinstance(terms, dict) else None
    return [(own, "history") for own in listed] if isinstance(listed, list) else []


def _from_environment() -> dict[str, Any]:
    # Imported here, as most commands have no variable to read.
    from pydantic_settings import BaseSettings, EnvSettingsSource, SettingsConfigDict, SettingsError

    class Variables(Settings, BaseSettings):
        model_config = SettingsConfigDict(env_prefix=_PREFIX, env_nested_delimiter="__")

    try:
        return EnvSettingsSource(Variables)()
    except SettingsError as error:
        raise InputError(f"a {_PREFIX} variable is not valid JSON: {error}") from None


def _anchor_paths(table: dict[str, Any], folder: Path) -> None:
    """Make the file's relative paths relative to the file, wherever the daemon starts."""
    sources = table.get("sources")
    tables = [
        *(sources if isinstance(sources, list) else []),
        *map(table.get, ("mqtt_out", "recorder")),
    ]
    named = table.get("underlyings")
    holders = [table, *(named.values() if isinstance(named, dict) else ())]
    tables += [own.get("history") for own in holders if isinstance(own, dict)]
    places = [(own, key) for own in tables for key in ("path", "ca_file", "cert_file", "key_file")]
    notes = table.get("notes")
    for note in notes.values() if isinstance(notes, dict) else ():
        places += [(note, "terms"), *_histories_in(isinstance(note, dict) and note.get("terms"))]
    _anchor([(table, "data_dir"), (table.get("redis"), "server"), *places], folder)


def _anchor(places: list[tuple[Any, str]], folder: Path) -> None:
    for holder, key in places:
        if isinstance(holder, dict) and isinstance(holder.get(key), str):
            if "\0" in holder[key]:
                raise ValueError(f"{key}: a path may not hold a null character")
            try:
                holder[key] = folder / Path(holder[key]).expanduser()
            except RuntimeError:
                raise ValueError(f"{key}: {holder[key]!r} names no user's home") from None


def _merged(under: Mapping[str, Any], over: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(under)
    # Variables' names arrive in lower case, and must meet the file's [underlyings.SPX].
    spelling = {key.lower(): key for key in under}
    for key, value in over.items():
        key = spelling.get(key.lower(), key)
        if isinstance(value, Mapping) and isinstance(merged.get(key), Mapping):
            value = _merged(merged[key], value)
        merged[key] = value
    return merged


def _explain(fault: ErrorDetails, model: type[Section]) -> str:
    """Name the key and the rule. The value is left out, as it may be a secret."""
    key = ".".join(map(str, fault["loc"]))
    if fault["type"] != "extra_forbidden":
        rule = fault["msg"].removeprefix("Value error, ")
        return f"{key}: {rule}" if key else rule
    name = str(fault["loc"][-1])
    schema = model.model_json_schema()
    known = {
        field
        for table in (schema, *schema["$defs"].values())
        for field in table.get("properties", ())
    }
    if name in known:
        homes = [
            section
            for section, field in model.model_fields.items()
            if name in getattr(field.annotation, "model_fields", ())
        ]
        return f"{key}: not a setting here" + (f"; it belongs in [{homes[0]}]" if homes else "")
    close = difflib.get_close_matches(name, known, n=1)
    return f"{key}: unknown setting" + (f"; did you mean {close[0]}?" if close else "")
