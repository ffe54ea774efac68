"""`metasim submit`: a job array of the unfinished shards, and a job that summarises after it."""

import json
import re
import shlex
import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from metasim.errors import InputError
from metasim.numerics.compiling import compiling
from metasim.results.block import Series, Span
from metasim.results.retries import series_with_retries
from metasim.results.standing import standings
from metasim.results.store import Store
from metasim.runner.config import Config
from metasim.runner.folders import manifest_of, opened
from metasim.runner.observer import Observer
from metasim.runner.planning import Plan
from metasim.runner.resources import clock
from metasim.runner.revisions import KEEP_ALL, Redo, as_stored
from metasim.runner.schedule import Schedule, Wanted, work
from metasim.runner.schedulers import LOGS, SCHEDULERS, Request, number_of
from metasim.runner.settling import with_large_truths
from metasim.runner.shards import Shard, ranges, unfinished_shards
from metasim.systems import granted_processors

_ARRAY_FILE, _SUMMARY_FILE = "array.sh", "summary.sh"
_JOB_FILE = "job.json"  # which array was last submitted for the folder
_SHARE_FOR_STOPPING, _MOST_SECONDS_FOR_STOPPING = 0.2, 300  # of a task's time
_SUBMITTER = 0  # the shard under whose number `submit` holds the folder; the real ones count from 1


def _quoted(path: Path) -> str:
    return shlex.quote(str(path.absolute()))


def _request(name: str, config: Config) -> Request:
    """Return what one processor's job asks for. Its name starts with a letter, as PBS and Grid Engine demand."""
    safe_name = re.sub(r"[^A-Za-z0-9_-]", "_", name)
    return Request(
        name=safe_name if safe_name[:1].isalpha() else f"run-{safe_name}",
        processors=1,
        seconds=config.seconds,
        megabytes=config.megabytes,
        queue=config.partition or config.queue,
        account=config.account,
        parallel_environment=config.parallel_environment,
    )


def _script(
    config: Config, request: Request, further_options: Sequence[str], command: str, variables: Sequence[str] = ()
) -> str:
    """Return a batch script that runs one command of metasim.

    Names and paths are quoted or left out; only the config's `setup` lines are shell.
    """
    scheduler = SCHEDULERS[config.backend]
    lines = [
        "#!/bin/bash",
        *(f"{scheduler.directive} {option}" for option in (*scheduler.options(request), *further_options)),
        "set -e",
        *config.setup,
        f"cd {_quoted(Path.cwd())}",
        *variables,
        f"exec {shlex.quote(sys.executable)} -m metasim {command}",
    ]
    return "\n".join(lines) + "\n"


def _processors(config: Config) -> int:
    return 1 if config.jobs == "auto" else config.jobs


def _script_of_array(name: str, folder: Path, config: Config, shards: Sequence[int]) -> str:
    scheduler = SCHEDULERS[config.backend]
    if scheduler.takes_any_numbers:
        tasks, shard, variables = shards, scheduler.task_number, []
    else:  # the task's number is a place in a list of the shards
        tasks, shard = range(1, len(shards) + 1), f"${{shards[{scheduler.task_number} - 1]}}"
        for_bash = re.sub(r"(\d+)-(\d+)", r"{\1..\2}", ranges(shards)).replace(",", " ")
        variables = [f"shards=({for_bash})"]
    command = f'run {_quoted(folder / "scenario.yaml")} --out {_quoted(folder)} --shard "{shard}/{config.shards}"'
    if config.seconds and not scheduler.warns_before_killing:
        margin = min(_SHARE_FOR_STOPPING * config.seconds, _MOST_SECONDS_FOR_STOPPING)
        command += f" --time-limit {config.seconds - margin:.0f}s"
    request = replace(_request(name, config), processors=_processors(config), tasks=tasks, at_once=config.at_once)
    return _script(config, request, [*config.sbatch, *config.qsub], command, variables)


def _script_of_summary(name: str, folder: Path, config: Config) -> str:
    further_options = [*config.summary_sbatch, *config.summary_qsub]
    return _script(config, _request(f"{name}-summary", config), further_options, f"summarize {_quoted(folder)}")


def _refuse_too_many_shards(config: Config) -> None:
    scheduler = SCHEDULERS[config.backend]
    limit = scheduler.array_limit()
    if limit is not None and config.shards > limit:
        raise InputError(
            f"shards: this cluster allows {limit:,} tasks in an array (its {scheduler.array_setting}), not "
            f"{config.shards:,}; ask for fewer, and give each more 'jobs' or 'time'"
        )


def _record(store: Store, config: Config, job: str) -> None:
    record = {"backend": config.backend, "job": job, "folder": str(store.folder.resolve())}
    store.write_text(_JOB_FILE, json.dumps(record, indent=1) + "\n")


def _refuse_while_queued(folder: Path) -> None:
    """Raise InputError unless the last array that was submitted for the folder is known to have ended."""
    file = folder / _JOB_FILE
    if not file.is_file():
        return
    advice = f"If no job is at work on the folder, delete {file} and submit again"
    try:
        record = json.loads(file.read_text(encoding="utf-8"))
        scheduler, job, its_folder = SCHEDULERS[record["backend"]], str(record["job"]), record["folder"]
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{file}: the file is damaged. {advice}") from None
    if its_folder != str(folder.resolve()):  # this is a copy
        return
    try:
        is_queued = scheduler.has_in_queue(job)
    except OSError as error:
        raise InputError(f"{folder}: cannot tell whether job {number_of(job)} has ended ({error}). {advice}") from None
    if is_queued:
        cancel = shlex.join([scheduler.cancel_command, scheduler.to_cancel(job)])
        raise InputError(
            f"{folder}: job {number_of(job)} still has tasks that wait or run, so nothing was submitted. "
            f"Submit again when it has ended, or end it with: {cancel}"
        )


def _shards_left(store: Store, config: Config) -> list[int]:
    return unfinished_shards(store.manifest, standings(store), store.stored_spans(), config.shards)


def _as_if_without_rows(series: Series) -> Series:
    """Return the series under a fingerprint that no stored row has."""
    return replace(series, fingerprint=f"{series.fingerprint} again", corrections=())


def array_script(planned: Plan, folder: Path, config: Config, observer: Observer, redo: Redo) -> str:
    """Return the script that `submit` would send, without changing the folder or asking the scheduler."""
    usual_limit = SCHEDULERS[config.backend].usual_array_limit
    if usual_limit and config.shards > usual_limit:
        observer.warn(
            f"{config.shards:,} shards are more than the {usual_limit:,} tasks that an array may have by default. "
            "Submitting checks this cluster's limit."
        )
    store = Store(folder, manifest_of(planned, config.shards))
    redo = redo.checked(planned, store)
    all_series = as_stored(planned, store.stored_spans())
    to_redo = redo.chosen(all_series) | series_with_retries(store, redo.may_retry(all_series), redo.is_retried)
    store.hold([_as_if_without_rows(series) if series.fingerprint in to_redo else series for series in all_series])
    shards = _shards_left(store, config)
    if not shards:
        return f"Everything in {folder} is computed; nothing would be submitted."
    return _script_of_array(planned.scenario.name, folder, config, shards).rstrip()


def _compile_kernels(planned: Plan, observer: Observer) -> None:
    """Fit one replicate in each way, so that the shards find the kernels in the cache."""
    schedule = Schedule([Wanted(simulation, Span.up_to(1)) for simulation in planned.simulations], stored={})
    with planned.drawing(), compiling(observer.compiling, granted_processors()):
        for chunk in schedule.warm_up(seen=set()):
            work(chunk)


def _task_text(config: Config) -> str:
    """Return what each task asks for, as it was understood."""
    amounts = [f"{_processors(config)} processor{'s' * (_processors(config) > 1)}"]
    if config.megabytes:
        amounts.append(f"{config.megabytes:,} MB")
    if config.seconds:
        amounts.append(f"a time of {clock(config.seconds)}")
    return ", ".join(amounts)


def submit(planned: Plan, folder: Path, config: Config, observer: Observer, redo: Redo = KEEP_ALL) -> str:
    """Prepare the folder, submit the shards that have work left, and return a sentence that says what was submitted."""
    scheduler = SCHEDULERS[config.backend]
    _refuse_too_many_shards(config)
    _refuse_while_queued(folder)  # before a change to the scenario reaches the folder
    with opened(planned, folder, Shard(_SUBMITTER, config.shards), observer, redo) as store:
        _refuse_while_queued(folder)  # in case another submit held the folder a moment ago
        store.set_aside_damaged()
        shards = _shards_left(store, config)
        if not shards:
            return f"Everything in {folder} is computed; nothing was submitted."
        _compile_kernels(planned, observer)
        with planned.drawing():  # here, so that the shards do not each compute them
            with_large_truths(planned, planned.simulations, folder, observer)
        (folder / LOGS).mkdir(exist_ok=True)
        store.write_text(_ARRAY_FILE, _script_of_array(planned.scenario.name, folder, config, shards))
        store.write_text(_SUMMARY_FILE, _script_of_summary(planned.scenario.name, folder, config))
        array_job = scheduler.send(folder, _ARRAY_FILE)
        _record(store, config, array_job)
    jobs = f"job {number_of(array_job)} ({len(shards)} of {config.shards} shards, each with {_task_text(config)})"
    try:
        jobs += f" and job {number_of(scheduler.send(folder, _SUMMARY_FILE, after=array_job))} (the summary)"
    except OSError as error:
        observer.warn(
            f"there is no job for the summary, as {error}. The last shard writes it if all of them finish. "
            f"Options for that job go in summary_{scheduler.submit_command[0]}."
        )
    return f"Submitted {jobs}. Follow the run with: {shlex.join(['metasim', 'status', str(folder)])}"
