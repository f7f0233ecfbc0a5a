"""Gathering settings: flags win over ``SKYLEDGER_*`` variables, and those over a TOML file."""

import logging
import os
import tomllib
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError
from pydantic_settings import BaseSettings, EnvSettingsSource, SettingsError

from skyledger.model.errors import InputError
from skyledger.model.settings.service import ServiceSettings

_PREFIX = "SKYLEDGER_"
_log = logging.getLogger(__name__)


def gather_settings(config: Path | None, flags: dict[str, Any]) -> ServiceSettings:
    """Each source is checked alone, so that an error names it. No error shows a value."""
    sources = {
        str(config): _read_file(config) if config else {},
        f"the {_PREFIX}* variables": _read_variables(),
        "the flags": flags,
    }
    merged: dict[str, Any] = {}
    for source, values in sources.items():
        merged = _overlay(merged, values)
        settings = _validate(merged, source)
        merged["librdkafka"] = settings.librdkafka  # under their one true spelling
    return settings


def _read_file(config: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(config.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"cannot read the settings in {config}: {error.strerror}") from None
    except (tomllib.TOMLDecodeError, UnicodeError) as error:
        raise InputError(f"{config} is not TOML: {error}") from None


def _read_variables() -> dict[str, Any]:
    class Variables(BaseSettings, ServiceSettings):  # type: ignore[misc]
        pass

    known = [_PREFIX + name.upper() for name in ServiceSettings.model_fields]
    for variable in os.environ:
        # Others may use the prefix too, as Kubernetes does, so only a near miss is reported.
        head = variable.partition("__")[0]
        near = head.startswith(_PREFIX) and get_close_matches(head, known, 1, cutoff=0.92)
        if near and head not in known:
            _log.warning("%s is not a setting: did you mean %s?", head, near[0])
    try:
        return EnvSettingsSource(
            Variables, env_prefix=_PREFIX, env_nested_delimiter="__", env_ignore_empty=True
        )()
    except SettingsError as error:
        raise InputError(f"in the {_PREFIX}* variables: {error}") from None


def _overlay(below: dict[str, Any], above: dict[str, Any]) -> dict[str, Any]:
    merged = below | above
    for name, value in above.items():
        if isinstance(value, dict) and isinstance(below.get(name), dict):
            merged[name] = _overlay(below[name], value)
    return merged


def _validate(values: dict[str, Any], source: str) -> ServiceSettings:
    try:
        return ServiceSettings.model_validate(values)
    except ValidationError as error:
        faults = []
        for fault in error.errors(include_input=False):
            path = [str(part) for part in fault["loc"]]
            if fault["type"] == "extra_forbidden":
                faults.append(f"{'.'.join(path)} is not a setting{_suggestion(path)}")
            else:
                faults.append(f"{'.'.join(path)}: {fault['msg'].removeprefix('Value error, ')}")
        raise InputError(f"in {source}: {'; '.join(faults)}") from None


def _suggestion(path: list[str]) -> str:
    near = get_close_matches(".".join(path), _names(ServiceSettings(), ""), 1)
    return f" (did you mean {near[0]}?)" if near else ""


def _names(group: BaseModel, prefix: str) -> list[str]:
    names = []
    for name, value in group:
        names.append(prefix + name)
        if isinstance(value, BaseModel):
            names += _names(value, f"{prefix}{name}.")
    return names
