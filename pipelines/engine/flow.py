"""One job's graph while it runs.

Outputs pass from node to node in memory. Nipype's own way, a folder of gzipped pickles and reports
for each node, would cost more than a registration does.
"""

import os
import shutil
import uuid
from collections import deque
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import networkx as nx
from nipype import MapNode, Merge, Node, Select, Workflow
from nipype.interfaces.base import isdefined
from nipype.pipeline.engine.utils import evaluate_connect_function, generate_expanded_graph

from hippoflow.errors import OutputError
from hippoflow.interfaces.base import Stage, Writer
from hippoflow.pipelines.engine.environment import temporary_files_in
from hippoflow.pipelines.engine.outcomes import Failure, Result


@dataclass(frozen=True)
class Step:
    """A node, and its links: (the step before, that step's output, this node's input)."""

    node: Node
    links: tuple[tuple[str, Any, str], ...]

    @property
    def sources(self) -> set[str]:
        return {source for source, _, _ in self.links}

    @property
    def interface(self) -> Any:
        """The stage or writer; None for a node that only Nipype knows how to run."""
        ours = isinstance(self.node.interface, Stage | Writer)
        return self.node.interface if ours and not isinstance(self.node, MapNode) else None

    @property
    def cheap(self) -> bool:
        return self.node.run_without_submitting or self.is_plumbing

    @property
    def is_plumbing(self) -> bool:
        return type(self.node) is Node and isinstance(self.node.interface, Merge | Select)

    @property
    def preload(self) -> tuple[str, ...]:
        return tuple(getattr(self.node.interface, "preload", ()))

    @property
    def optional(self) -> bool:
        return getattr(self.interface, "optional", False)

    def failed(self, failure: Failure) -> Result:
        return Result.of_failure(failure, optional=self.optional)

    def execute(self, folder: Path) -> Result:
        """Run the node in this process, with a temporary folder of its own under ``folder``."""
        began = sum(os.times()[:4])
        scratch = folder / uuid.uuid4().hex[:12]
        try:
            try:
                scratch.mkdir(parents=True)
            except OSError as error:
                raise OutputError(
                    f"{folder} cannot be written ({error.strerror}). "
                    "Make room there, or choose another folder with --work-dir."
                ) from error
            with temporary_files_in(scratch):
                outputs = self._outputs(scratch)
        except Exception as error:
            return self.failed(Failure.of(error))
        finally:
            if self.interface:  # the outputs of other nodes are in their folders
                shutil.rmtree(scratch, ignore_errors=True)
        incomplete = getattr(self.interface, "incomplete", False)
        seconds = sum(os.times()[:4]) - began + getattr(self.interface, "seconds_elsewhere", 0)
        return Result(outputs, seconds=seconds, incomplete=incomplete)

    def _outputs(self, scratch: Path) -> dict[str, Any]:
        if isinstance(self.interface, Stage):
            return {"out_file": str(self.interface.fetch())}
        if isinstance(self.interface, Writer):
            return {"out_files": self.interface.checked_write()}
        self.node.base_dir, self.node.input_source = str(scratch), {}
        outputs = self.node.run().outputs
        values = outputs.trait_get() if hasattr(outputs, "trait_get") else outputs.dictcopy()
        return {name: value for name, value in values.items() if isdefined(value)}


class Flow:
    """Steps in topological order, and how far each has come.

    A step is *unblocked* when all before it have outputs, *ready* when it has its inputs and is
    not cached, and *settled* when it has a result. Steps after a failure are never unblocked.
    """

    def __init__(
        self,
        name: str,
        steps: Mapping[str, Step],
        folder: Path,
        results: Mapping[str, Result] | None = None,
    ) -> None:
        self.name, self.steps, self.folder = name, steps, folder
        self.results = dict(results or {})
        #: Whether cluster jobs are to end the flow, with nobody waiting for them.
        self.submitted = False
        self.ready: list[str] = []
        self.unblocked: deque[str] = deque()
        self._followers: dict[str, list[str]] = {}
        self._awaited: dict[str, int] = {}
        available = {name for name, result in self.results.items() if result.outputs is not None}
        for step_name in self.unsettled():
            awaited = steps[step_name].sources - available
            self._awaited[step_name] = len(awaited)
            for source in awaited:
                self._followers.setdefault(source, []).append(step_name)
            if not awaited:
                self.unblocked.append(step_name)
        self._in_hand = len(self.unblocked)

    @property
    def finished(self) -> bool:
        return self._in_hand == 0

    @property
    def failure(self) -> Failure | None:
        """The first failure that later steps cannot do without."""
        fatal = (result.failure for result in self.results.values() if result.outputs is None)
        return next((failure for failure in fatal if failure), None)

    def unsettled(self) -> list[str]:
        return [name for name in self.steps if name not in self.results]

    def settle(self, name: str, result: Result) -> None:
        self.results[name] = result
        self._in_hand -= 1
        if result.outputs is None:
            return
        for follower in self._followers.get(name, ()):
            self._awaited[follower] -= 1
            if not self._awaited[follower]:
                self.unblocked.append(follower)
                self._in_hand += 1

    def hand_over(self) -> list[str]:
        """Give up all unsettled steps, to be run in order elsewhere and then settled."""
        names = self.unsettled()
        self.ready.clear()
        self._followers.clear()
        self._in_hand = len(names)
        return names

    def abandon(self) -> None:
        """Expect no more results."""
        self._in_hand = 0

    def prepare(self, name: str) -> Result | None:
        """Give an unblocked step its inputs, and return its result if that takes no computing."""
        step = self.steps[name]
        try:
            for source, output, field in step.links:
                self._connect(step.node, field, self.results[source].outputs or {}, output)
            if step.is_plumbing:
                return Result(step.node.interface.aggregate_outputs().get_traitsfree())
            if isinstance(step.interface, Stage) and (found := step.interface.cached()):
                return Result({"out_file": str(found)})
        except Exception as error:
            return step.failed(Failure.of(error))
        return None

    def needed_for(self, targets: Iterable[str], elsewhere: Iterable[str]) -> dict[str, Step]:
        """``targets`` and the unsettled steps before them, short of those run ``elsewhere``."""
        needed, stack, known = set(), list(targets), {*self.results, *elsewhere}
        while stack:
            if (name := stack.pop()) not in needed:
                needed.add(name)
                stack.extend(self.steps[name].sources - known)
        return {name: step for name, step in self.steps.items() if name in needed}

    @staticmethod
    def _connect(node: Node, field: str, outputs: Mapping[str, Any], output: Any) -> None:
        if isinstance(output, tuple):  # (name, the source of a function, its arguments)
            if output[0] in outputs:
                node.set_input(field, evaluate_connect_function(*output[1:], outputs[output[0]]))
        elif output in outputs:
            node.set_input(field, outputs[output])


def expand(workflow: Workflow, *, keep: bool) -> nx.DiGraph:
    """Return the graph that ``Workflow.run`` would execute. Without ``keep`` the workflow is used up.

    This is the engine's one use of Nipype's private API. The public way, through ``Workflow.run``,
    copies every node and its configuration, and writes reports.
    """
    if keep:
        return generate_expanded_graph(workflow._create_flat_graph())
    workflow._generate_flatgraph()
    return generate_expanded_graph(workflow._graph)


def steps_of(graph: nx.DiGraph, cache_dir: Path) -> dict[str, Step]:
    """Return the steps of an expanded graph, by their dotted names below the outermost workflow."""
    names = {node: node.itername.partition(".")[2] or node.name for node in graph}
    steps = {}
    for node in nx.topological_sort(graph):
        links = tuple(
            (names[source], output, field)
            for source, _, edge in graph.in_edges(node, data=True)
            for output, field in edge["connect"]
        )
        steps[names[node]] = Step(node, links)
        if isinstance(node.interface, Stage) and not isdefined(node.inputs.cache_dir):
            node.inputs.cache_dir = cache_dir
    return steps
