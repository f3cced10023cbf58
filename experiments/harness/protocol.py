"""What every binary shares: flags, replications, resuming, sharding and merging.

A binary is a list of settings, a list of methods and a report:

    EXPERIMENT = Experiment("demo", methods=["summary", "imtl"], replications=20)
    SIDE = data_flags.define_side(EXPERIMENT)

    def main() -> None:
        settings = [tasks.simulated("N=60", 60, size=SIDE())]
        results = EXPERIMENT.run(settings, methods.ALL)
        EXPERIMENT.publish(tables.by_metric(results))

    if __name__ == "__main__":
        EXPERIMENT.launch(main)
"""

import json
import logging
import math
import sys
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from absl import app, flags
from tqdm import tqdm

from experiments.harness import records
from experiments.harness.records import Record
from experiments.problems.tasks import Setting

# These choose which records to make or show. They cannot change what a record holds.
_SCOPE = ("replications", "methods", "output_dir", "shard", "shards", "merge", "report_only")


class Method(NamedTuple):
    """One column of a table."""

    name: str  # As written in --methods.
    title: str  # As printed.
    run: Callable[..., Mapping[str, float]]  # From a setting's draw and a seed to metrics.
    layered: bool = False  # Whether `run` takes `rank=` and `penalty=`, when the flags give them.


class Results(NamedTuple):
    """The records that a run asked for, with its settings and methods in their order."""

    settings: list[str]
    methods: list[Method]
    records: list[Record]

    def values(self, setting: str, method: str, metric: str) -> np.ndarray:
        """Returns a metric in each replication that defines it, in their order."""
        found = (r.metrics.get(metric) for r in self.records if r.key[:2] == (setting, method))
        return np.array([value for value in found if value is not None], float)


class Experiment:
    """One binary's flags and output folder.

    Each has flags of its own, so that several can be imported at once.

    Args:
        name: The binary's module, which also names its default output folder.
        methods: The names that --methods runs by default.
        replications: The default of --replications.
        optional_methods: Further names that --methods accepts.
        scope: Flags of the binary that only choose among settings, and so may change on resuming.
    """

    def __init__(
        self,
        name: str,
        *,
        methods: Sequence[str],
        replications: int,
        optional_methods: Sequence[str] = (),
        scope: Collection[str] = (),
    ) -> None:
        self.name = name
        self.flags = flags.FlagValues()
        self._scope = {*_SCOPE, *scope}
        self._layer_flags: dict[str, Callable[[], list[Any]]] = {}
        self._failure: Exception | None = None  # What a method raised.
        known = [*methods, *optional_methods]
        own: dict[str, Any] = {"flag_values": self.flags}
        flags.DEFINE_integer("replications", replications, "In each setting.", lower_bound=1, **own)
        flags.DEFINE_integer("seed", 0, "Replication r has the seed seed + r.", 0, 2**31, **own)
        flags.DEFINE_list("methods", list(methods), f"Any of {', '.join(known)}.", **own)
        flags.DEFINE_string("output_dir", f"results/{name}", "For records and reports.", **own)
        flags.DEFINE_integer("shards", 1, "Jobs that share the replications.", lower_bound=1, **own)
        flags.DEFINE_integer("shard", 0, "This job's number, from 0.", lower_bound=0, **own)
        flags.DEFINE_list("merge", [], "Other jobs' output folders, to take records from.", **own)
        flags.DEFINE_bool("report_only", False, "Report the records there are; run nothing.", **own)
        flags.register_validator(
            "methods",
            lambda names: bool(names) and all(name.lower() in known for name in names),
            f"choose from {', '.join(known)}",
            **own,
        )
        flags.register_multi_flags_validator(
            ["shard", "shards"],
            lambda values: values["shard"] < values["shards"],
            "--shard must be below --shards",
            **own,
        )

    @property
    def output_dir(self) -> Path:
        return Path(self.flags.output_dir)

    def define_numbers(
        self, name: str, default: Sequence[float], help: str, *, minimum: float, kind: type = int
    ) -> Callable[[], list[Any]]:
        """Defines a flag of comma-separated numbers, and returns a function that reads it."""

        def valid(words: list[str]) -> bool:
            try:
                return all(minimum <= kind(word) < math.inf for word in words)
            except ValueError:
                return False

        flag = flags.DEFINE_list(name, list(map(str, default)), help, flag_values=self.flags)
        noun = "whole numbers" if kind is int else "numbers"
        flags.register_validator(flag, valid, f"needs {noun} of at least {minimum}")
        return lambda: [kind(word) for word in flag.value]

    def define_layer_flags(self) -> None:
        """Defines --rank and --penalty, for the methods that are `layered`."""
        hint = "of the IMTL methods: one value, or candidates. Their own default if empty."
        self._layer_flags = {
            "rank": self.define_numbers("rank", [], f"The rank {hint}", minimum=1),
            "penalty": self.define_numbers("penalty", [], f"λ {hint}", minimum=0, kind=float),
        }

    def parse(self, *arguments: str) -> None:
        """Sets the flags without a command line. Those not named return to their defaults."""
        self.flags.unparse_flags()
        self.flags([self.name, *arguments])

    def launch(self, main: Callable[[], None]) -> None:
        """Parses the command line, runs `main`, and turns bad input into a one-line error.

        A method's failure keeps its traceback.
        """

        def checked_main(argv: list[str]) -> None:
            if len(argv) > 1:
                raise app.UsageError(f"unexpected argument {argv[1]!r}")
            self.flags.mark_as_parsed()
            logging.getLogger("jax").setLevel(logging.WARNING)  # Not its search for devices.
            try:
                main()
            except (ValueError, OSError, ImportError) as error:
                if error is self._failure:
                    raise
                sys.exit(f"error: {error}")
            except KeyboardInterrupt:
                sys.exit("stopped; the same command resumes")

        flags.FLAGS.append_flag_values(self.flags)
        for name in self.flags:
            flags.FLAGS.register_flag_by_module(sys.argv[0], self.flags[name])  # For --help.
        app.run(checked_main)

    def run(
        self,
        settings: Sequence[Setting],
        methods: Sequence[Method],
        only: Collection[str] | None = None,
    ) -> Results:
        """Runs the methods that --methods names, in each setting, where not yet done.

        Args:
            settings: The conditions.
            methods: Every method that --methods may name.
            only: The names that take part in this run, if not all do.
        """
        if not settings:
            raise ValueError("the flags leave no setting to run")
        methods = [m for m in self._chosen(methods) if only is None or m.name in only]
        settings = list({setting.name: setting for setting in settings}.values())
        done = self._gather(settings)
        share = range(self.flags.shard, self.flags.replications, self.flags.shards)
        jobs = [
            (replication, setting, todo)
            for replication in (() if self.flags.report_only else share)
            for setting in settings
            if (todo := [m for m in methods if (setting.name, m.name, replication) not in done])
        ]
        total = sum(len(todo) for _, _, todo in jobs)
        with tqdm(total=total, desc=self.name, unit="fit", disable=not total) as progress:
            for replication, setting, todo in jobs:
                data = setting.draw(self.flags.seed + replication)
                for method in todo:
                    progress.set_postfix_str(f"{setting.name}, {method.name}")
                    record = self._measure(setting, method, replication, data)
                    records.write(self.output_dir, record)
                    done[record.key] = record
                    progress.update()
        wanted = [
            (setting.name, method.name, replication)
            for setting in settings
            for method in methods
            for replication in range(self.flags.replications)
        ]
        return Results([s.name for s in settings], methods, [done[k] for k in wanted if k in done])

    def publish(self, markdown: str) -> None:
        """Prints the report and writes it to table.md."""
        print(markdown)
        self.output_dir.mkdir(parents=True, exist_ok=True)
        (self.output_dir / "table.md").write_text(markdown + "\n", encoding="utf-8")

    def _chosen(self, methods: Sequence[Method]) -> list[Method]:
        names, registered = [n.lower() for n in self.flags.methods], [m.name for m in methods]
        if unknown := [name for name in names if name not in registered]:
            raise ValueError(
                f"the method {unknown[0]!r} is not registered: {self.name} was given only "
                f"{', '.join(registered)}"
            )
        if (options := self._layer_options()) and not any(m.layered for m in methods):
            raise ValueError(f"no method of {self.name} takes --{next(iter(options))}")
        return [method for method in methods if method.name in names]

    def _layer_options(self) -> dict[str, Any]:
        given = {name: read() for name, read in self._layer_flags.items()}
        return {name: each if len(each) > 1 else each[0] for name, each in given.items() if each}

    def _measure(self, setting: Setting, method: Method, replication: int, data: Any) -> Record:
        options, seed = (
            self._layer_options() if method.layered else {},
            self.flags.seed + replication,
        )
        start = time.perf_counter()
        try:
            metrics = method.run(data, seed, **options)
        except Exception as error:
            error.add_note(f"in the method {method.name}, on {setting.name}, with the seed {seed}")
            self._failure = error
            raise
        return Record(
            setting.name,
            method.name,
            replication,
            {name: None if np.isnan(value) else float(value) for name, value in metrics.items()},
            round(time.perf_counter() - start, 3),
            self._fixed_flags(),
            setting.digest,
            records.versions(),
        )

    def _fixed_flags(self) -> dict[str, Any]:
        values = self.flags.flag_values_dict()
        skipped = {*self._scope, *self._layer_flags}
        fixed = {name: value for name, value in values.items() if name not in skipped}
        return json.loads(json.dumps({"binary": self.name, **fixed, **self._layer_options()}))

    def _gather(self, settings: Sequence[Setting]) -> dict[tuple[str, str, int], Record]:
        """Returns the earlier records, after copying in those of --merge."""
        done = {record.key: record for record in self._compatible(self.output_dir, settings)}
        arrivals = []
        for folder in map(Path, self.flags.merge):
            if not (found := self._compatible(folder, settings)):
                raise FileNotFoundError(f"--merge: no records in {folder}")
            arrivals += found
        if self.flags.report_only and not (done or arrivals):
            raise FileNotFoundError(f"--report_only: no records in {self.output_dir}")
        self.output_dir.mkdir(parents=True, exist_ok=True)
        for record in arrivals:
            if done.setdefault(record.key, record) is record:
                records.write(self.output_dir, record)
        return done

    def _compatible(self, folder: Path, settings: Sequence[Setting]) -> list[Record]:
        """Returns a folder's records, unless any comes from other flags or other data."""
        ours = self._fixed_flags()
        digests = {setting.name: setting.digest for setting in settings}
        found = records.read(folder)
        for record in found:
            for name in {**ours, **record.flags}:
                if record.flags.get(name) != ours.get(name):
                    raise ValueError(
                        f"{folder} holds results of {name}={record.flags.get(name)}, not "
                        f"{ours.get(name)}; use the same flags or another --output_dir"
                    )
            if digests.get(record.setting, record.data_digest) != record.data_digest:
                raise ValueError(
                    f"{folder} holds results for other data named {record.setting}; "
                    "use another --output_dir"
                )
        return found
