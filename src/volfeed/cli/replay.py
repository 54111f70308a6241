"""`volfeed replay`."""

import json
import math
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated, Any

import typer

from volfeed.cli.lifecycle import redis_at_hand, scratch_data, stop_on_signals
from volfeed.cli.models import Models, comparison_table, models_from
from volfeed.cli.options import (
    Config,
    DataDir,
    Json,
    Port,
    Reading,
    Redis,
    reads_quotes,
    settings_from,
)
from volfeed.config.sources import FileSource
from volfeed.daemon.fast_import import without_collection
from volfeed.errors import InputError

_ALERTS_SHOWN = 20


@reads_quotes
def replay(
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="Merged by time.")],
    speed: Annotated[
        float | None, typer.Option(help="Times real time. Flat out by default.")
    ] = None,
    as_json: Json = False,
    models: Models = None,
    config: Config = None,
    port: Port = None,
    data_dir: DataDir = None,
    redis: Redis = None,
    *,
    reading: Reading,
) -> None:
    """Take files of quotes through the whole pipeline."""
    stop = stop_on_signals()
    with without_collection():
        from rich import console, progress

        from volfeed.daemon.app import Daemon
        from volfeed.daemon.ingest.sources import Recording
        from volfeed.daemon.processes import ROLES
        from volfeed.daemon.replay import Replay

    if speed is not None and not 0 < speed < math.inf:
        raise InputError(f"--speed must be above 0, not {speed:g}")
    source = FileSource(type="file", path=files[0], speed=speed, **reading)
    with ExitStack() as held, redis_at_hand():
        given = settings_from(config, port, data_dir, redis).in_market(source.market)
        if (names := models_from(models)) is not None:
            given = given.model_copy(update={"models": names}).with_each_underlying(models=names)
        idle = ["adapters", *["recorder"] * (not (given.data_dir or given.recorder.path))]
        roles = [role for role in ROLES if role not in idle]
        settings = held.enter_context(scratch_data(given))
        recording = Recording(files, source, settings, held)
        daemon = held.enter_context(Daemon(settings, stop, roles, live=False))
        rows = progress.TextColumn("{task.fields[rows]:,} rows")
        done, elapsed = progress.TaskProgressColumn(), progress.TimeElapsedColumn()
        columns = progress.BarColumn(), done, rows, elapsed
        with progress.Progress(*columns, console=console.Console(stderr=True)) as bar:
            task = bar.add_task("", total=1.0, rows=0)
            account = Replay(daemon, recording).run(
                lambda share, rows: bar.update(task, completed=share, rows=rows)
            )
    print(json.dumps(account) if as_json else _in_words(account))
    for failure in account["failures"]:
        print(f"volfeed: the replay cannot be trusted: {failure}", file=sys.stderr)
    if account["failures"]:
        raise typer.Exit(1)


def _in_words(account: dict[str, Any]) -> str:
    rejected, alerts = account["rejected"], account["alerts"]
    reasons = ", ".join(f"{count:,} {reason}" for reason, count in rejected.items())
    lines = [
        f"read      {account['read']:,}" + ("" if account["complete"] else " (stopped early)"),
        f"accepted  {account['accepted']:,}",
        f"rejected  {sum(rejected.values()):,}" + (f" ({reasons})" if reasons else ""),
        f"surfaces  {account['surfaces']:,}",
    ]
    for name, latest in account["latest"].items():
        lines.append(
            f"  {name} as of {latest['as_of']}: {latest['expiries']} expiries, front forward "
            f"{latest['front']['forward']:,.2f}, at-the-money vol {latest['front']['atm_vol']:.2%}"
        )
    lines += [f"  {name} has no surface: {why}" for name, why in account["unfitted"].items()]
    lines.append(f"alerts    {len(alerts):,}")
    lines += [f"  {alert['since']} {alert['message']}" for alert in alerts[:_ALERTS_SHOWN]]
    if len(alerts) > _ALERTS_SHOWN:
        lines.append("  --json lists them all")
    for name, errors in account["pricing_errors"].items():
        title, *table = comparison_table(errors)
        lines += ["", f"{name} {title}", *table]
    return "\n".join(lines)
