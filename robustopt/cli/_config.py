"""A TOML file whose keys are a command's flags."""

from __future__ import annotations

import argparse
import difflib
import os
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from robustopt.cli._parser import commands_of, parser
from robustopt.errors import ModelError

_STARTS = ("holdings", "cash", "previous-weights")
_ABOUT_TRADES = ("turnover-cost", "max-turnover", "whole-shares")


def expanded(argv: Sequence[str]) -> tuple[list[str], list[str]]:
    """The command line with the flags of its --config written out, except those that it gives itself; and notes."""
    if not any(word.partition("=")[0] == "--config" for word in argv):
        return list(argv), []
    top = parser(needs_files=False)
    given = top.parse_args(argv)
    if given.config is None:  # It was a file's name, after "--".
        return list(argv), []
    folder, settings = Path(os.path.expanduser(given.config)).parent, _read(given.config)
    commands = {
        command: {flag[2:]: action for action in own._actions for flag in action.option_strings}
        for command, own in commands_of(top).items()
    }
    actions = commands[given.command]
    sections = {
        name: settings.pop(name) for name in list(settings) if name in commands and isinstance(settings[name], dict)
    }
    settings |= sections.get(given.command, {})
    files = [] if not (listed := settings.pop("files", [])) or given.files else _as_list(listed)
    flags = {}
    for key, value in settings.items():
        name = _flag_named(key.replace("_", "-"), given, commands)
        if getattr(given, actions[name].dest) is actions[name].default:
            flags[name] = _flags(name, value, actions, folder)
    idle = _idle(flags, given)
    notes = [f"{Path(given.config).name}: {name} was not used, since no holdings were given." for name in idle]
    used = [word for name, words in flags.items() if name not in idle for word in words]
    command, *rest = argv
    at = next(place for place, word in enumerate(rest) if word.partition("=")[0] == "--config")
    del rest[at : at + (1 if "=" in rest[at] else 2)]
    return [command, *(_beside(folder, str(file)) for file in files), *used, *rest], notes


def _idle(flags: dict[str, list[str]], given: argparse.Namespace) -> list[str]:
    """The keys about trades, if there is nothing to trade from. One file should serve with holdings and without."""
    if given.command not in ("portfolio", "track"):
        return []
    if any(name in flags or getattr(given, name.replace("-", "_")) is not None for name in _STARTS):
        return []
    return [name for name in _ABOUT_TRADES if flags.get(name)]


def _flag_named(name: str, given: argparse.Namespace, flags: dict[str, dict[str, argparse.Action]]) -> str:
    own = sorted(set(flags[given.command]) - {"config", "help", ""})
    if name in own:
        return name
    if takers := [command for command in flags if name in flags[command] and command != given.command]:
        raise ModelError(
            f"{given.config}: {name} is not a flag of {given.command}. To use the file with several commands, put that "
            f"key in a section such as [{takers[0]}]."
        )
    near = "".join(f" Did you mean {one!r}?" for one in difflib.get_close_matches(name, own, n=1))
    raise ModelError(f"{given.config}: {name} is not a flag of {given.command}.{near}")


def _read(path: str) -> dict[str, Any]:
    try:
        raw = Path(os.path.expanduser(path)).read_bytes()
        return tomllib.loads(raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"))
    except OSError as error:
        raise ModelError(f"Cannot read {path}: {error.strerror}.") from None
    except UnicodeDecodeError:
        raise ModelError(f"{path} is not in UTF-8, as a TOML file must be. Save it in that encoding.") from None
    except tomllib.TOMLDecodeError as error:
        raise ModelError(f'{path} is not valid TOML: {error}. Text goes in quotes, as in max-weight = "10%".') from None


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _beside(folder: Path, file: str) -> str:
    return str(folder / os.path.expanduser(file))


def _flags(name: str, value: Any, actions: dict[str, argparse.Action], folder: Path) -> list[str]:
    action = actions[name]
    if action.nargs == 0 or isinstance(value, bool):
        if not isinstance(value, bool) or (value and action.nargs != 0):
            raise ModelError(f"{name} must be {'true or false' if action.nargs == 0 else 'a value'}, got {value!r}.")
        return [f"--{name}"] if value else [f"--no-{name}"] * (f"no-{name}" in actions)
    if "FILE" in str(action.metavar) and isinstance(value, str):
        path = _beside(folder, value)
        return [f"--{name}={path if action.metavar == 'FILE' or os.path.isfile(path) else value}"]
    if name in ("group", "limit"):
        listed = [f"{key}={_range(one)}" for key, one in value.items()] if isinstance(value, dict) else _as_list(value)
        return [f"--{name}={one}" for one in listed]
    if name == "budget":
        return [f"--budget={_range(value)}"]
    if not isinstance(value, list | dict):
        return [f"--{name}={value}"]
    cells = [f"{key}={one}" for key, one in value.items()] if isinstance(value, dict) else list(map(str, value))
    return [f"--{name}=" + ",".join('"' + cell.replace('"', '""') + '"' if "," in cell else cell for cell in cells)]


def _range(value: Any) -> str:
    return ":".join(map(str, _as_list(value)))
