"""The `robustopt` command: arguments in, tables or JSON out."""

from __future__ import annotations

import io
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from robustopt.cli import _backtest, _config, _decide, _page, _risk
from robustopt.cli._input import check_outputs
from robustopt.cli._parser import parser
from robustopt.cli._report import Report, with_flags
from robustopt.data import DataWarning
from robustopt.errors import ModelWarning, RobustOptError

__all__ = ["main"]

_COMMANDS = {
    "portfolio": _decide.portfolio,
    "newsvendor": _decide.newsvendor,
    "track": _decide.track,
    "risk": _risk.risk,
    "backtest": _backtest.backtest,
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The status is 0 for an answer, 1 for bad data or a refused model, and 2 for bad usage."""
    try:
        words, notes = _config.expanded(sys.argv[1:] if argv is None else argv)
        arguments = parser().parse_args(words)
    except SystemExit as stop:
        return int(stop.code or 0)
    except RobustOptError as error:
        return _failure(error)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A column's name may not fit the terminal's code page.
    report = Report(arguments.command, arguments.json)
    report.note(*notes)
    try:
        check_outputs(arguments)
        with _warnings_in(report):
            _COMMANDS[arguments.command](arguments, report)
            if arguments.report is not None:
                _page.write(report, arguments, words)
        report.finish()
    except RobustOptError as error:
        report.show_notes()  # What was assumed about the data may be the cause.
        return _failure(error)
    except KeyboardInterrupt:
        print("robustopt: interrupted.", file=sys.stderr)
        return 130
    return int(report.stream.is_broken)


def _failure(error: RobustOptError) -> int:
    print(f"robustopt: error: {with_flags(str(error))}", file=sys.stderr)
    return 1


@contextmanager
def _warnings_in(report: Report) -> Iterator[None]:
    """Our own warnings go into the report, and others where they would have gone."""

    def show(message: Warning | str, category: type[Warning], *place: Any) -> None:
        if issubclass(category, ModelWarning | DataWarning):
            report.warn(str(message))
        else:
            usual(message, category, *place)

    with warnings.catch_warnings():
        usual, warnings.showwarning = warnings.showwarning, show  # type: ignore[assignment]
        for category in (ModelWarning, DataWarning):
            warnings.simplefilter("always", category)
        yield
