"""What ``OUT_DIR/logs/scans/<job>/`` says of each job. Nothing here imports Nipype.

Each job has a folder of its own, so that many runs can share one output folder with no lock.
"""

import hashlib
import json
import logging
import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from urllib.parse import quote

import hippoflow
from hippoflow import interfaces, nodes, pipelines
from hippoflow.errors import HippoflowError, OutputError
from hippoflow.io.files import atomic_path, file_digest
from hippoflow.io.store.code_keys import code_key
from hippoflow.io.tables import write_json
from hippoflow.pipelines.engine.outcomes import Failure, Outcome, Result

FORMAT_VERSION = 1
_LONGEST_NAME = 120

logger = logging.getLogger(__package__)


def records_folder(out_dir: Path) -> Path:
    return out_dir / "logs" / "scans"


def load_record(folder: Path) -> dict[str, Any]:
    """Return the record in a job's folder; empty if it is missing, damaged or of another format."""
    with suppress(OSError, ValueError, LookupError, TypeError):
        record = json.loads((folder / "status.json").read_bytes())
        if record["format"] == FORMAT_VERSION and record["name"] and record["state"]:
            return record
    return {}


@dataclass(frozen=True)
class Record:
    """The keeper of one job's status. It travels to the cluster job that ends the scan."""

    out_dir: Path
    name: str
    fingerprint: str | None = None
    on_failure: Callable[[Outcome], None] | None = None
    after: tuple[str, ...] = ()

    @property
    def folder(self) -> Path:
        raw = os.fsencode(self.name)
        slug = quote(raw, safe="+")
        if len(slug) > _LONGEST_NAME or "%" in slug or slug[:1] in ("", "."):
            readable = "".join(c if c.isalnum() or c in "-_" else "_" for c in self.name)
            ending = readable.encode()[-_LONGEST_NAME:].decode(errors="ignore")
            slug = f"{ending}-{hashlib.sha256(raw).hexdigest()[:12]}"
        return records_folder(self.out_dir) / slug

    @property
    def slurm_ids(self) -> Path:
        """The file that lists the jobs which SLURMGraph submitted last."""
        return self.folder / "slurm-jobs.txt"

    def announce(self) -> None:
        """Let ``status`` know of the job."""
        if not (self.folder / "status.json").exists():
            self.write("pending")

    def write(self, state: str, **details: Any) -> None:
        record = {"format": FORMAT_VERSION, "name": self.name, "state": state, **details}
        if self.fingerprint is not None:
            record |= {"fingerprint": self.fingerprint, "code": code_digest()}
        write_json(self.folder / "status.json", record)

    def matching(self) -> dict[str, Any]:
        """The stored record, if it is of these inputs and this code."""
        record = load_record(self.folder)
        same = (record.get("fingerprint"), record.get("code")) == (self.fingerprint, code_digest())
        return record if same else {}

    def up_to_date(self) -> Outcome | None:
        """The earlier outcome, if running the job would only write the same files again."""
        record = self.matching()
        if record.get("state") != "done" or record.get("incomplete"):
            return None
        with suppress(HippoflowError, KeyError):
            files = {self.out_dir / name: digest for name, digest in record["out_files"].items()}
            if all(file_digest(path) == digest for path, digest in files.items()):
                return Outcome(self.name, "done", cached=True, out_files=tuple(files))
        return None

    def conclude(self, results: Mapping[str, Result]) -> Outcome:
        """Record the end of the job, from its nodes' results."""
        failures = {node: result.failure for node, result in results.items() if result.failure}
        if fatal := [node for node in failures if results[node].outputs is None]:
            return self.fail(fatal[0], failures)
        if unfinished := [node for node, result in results.items() if result.outputs is None]:
            failure = Failure("A node before it failed in another SLURM job. Run again.")
            return self.fail(unfinished[0], {unfinished[0]: failure})
        dropped = {node: failure.cause for node, failure in failures.items()}
        files = tuple(
            Path(path)
            for result in results.values()
            for path in (result.outputs or {}).get("out_files", ())
        )
        try:
            log = self._write_crash_file(failures)
            self.write(
                "done",
                incomplete=bool(dropped) or any(result.incomplete for result in results.values()),
                out_files={self._portable(path): file_digest(path) for path in files},
                dropped=dropped,
                core_seconds={
                    node: round(result.seconds, 3)
                    for node, result in results.items()
                    if result.seconds is not None
                },
            )
        except HippoflowError as error:
            return self.fail("record", {"record": Failure.of(error)})
        return Outcome(self.name, "done", out_files=files, dropped=dropped, log=log)

    def fail(self, node: str, failures: Mapping[str, Failure]) -> Outcome:
        """Record that ``node`` failed. A full disk costs the record, but not the outcome."""
        cause, exit_code = failures[node].cause, failures[node].exit_code
        outcome = Outcome(self.name, "failed", node=node, cause=cause, exit_code=exit_code)
        try:
            outcome = replace(outcome, log=self._write_crash_file(failures))
            self.write("failed", node=node, cause=cause, exit_code=exit_code)
        except OutputError as error:
            logger.error("%s", error)
        if self.on_failure:
            try:
                self.on_failure(outcome)
            except Exception:
                logger.exception("%s: the failure could not be reported", self.name)
        return outcome

    def _portable(self, path: Path) -> str:
        return str(path.relative_to(self.out_dir) if path.is_relative_to(self.out_dir) else path)

    def _write_crash_file(self, failures: Mapping[str, Failure]) -> Path | None:
        path = self.folder / "crash.txt"
        if not failures:
            with suppress(OSError):
                path.unlink()
            return None
        text = "\n".join(
            f"Scan: {self.name}\nNode: {node}\nCause: {failure.cause}\n\n{failure.details}"
            for node, failure in failures.items()
        )
        with atomic_path(path) as temporary:
            temporary.write_text(text, encoding="utf-8", errors="replace")
        return path


def code_digest() -> str:
    """Return the digest of all the code. When it changes, each scan's stages are looked up again."""
    return code_key(hippoflow, interfaces, nodes, pipelines)
