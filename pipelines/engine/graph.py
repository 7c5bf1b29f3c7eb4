"""The pieces that every graph is made of."""

from collections.abc import Sequence
from typing import Any

from nipype import IdentityInterface, Merge, Node, Workflow
from nipype.interfaces.base import BaseInterface

# The time assumed for a node that does not state one, such as a plain FSL node.
_UNSTATED_SECONDS = 300.0


def stage_node(
    interface: BaseInterface, *, name: str, mem_gb: float, seconds: float, cheap: bool = False
) -> Node:
    """Return a node with its measured peak memory and core-seconds.

    A cluster job asks for these, with a margin. A ``cheap`` node is never a job of its own.
    """
    node = Node(interface, name=name, mem_gb=mem_gb, run_without_submitting=cheap)
    node.plugin_args = {"seconds": seconds}
    return node


def node_seconds(node: Node) -> float:
    """Return the core-seconds that a node is expected to take."""
    return float(node.plugin_args.get("seconds", _UNSTATED_SECONDS))


def identity(name: str, *fields: str) -> Node:
    """Return an `inputnode` or `outputnode`."""
    return Node(IdentityInterface(fields=list(fields), mandatory_inputs=False), name=name)


def collect(
    workflow: Workflow,
    name: str,
    sources: Sequence[Node | tuple[Any, str]],
    *,
    nested: bool = False,
) -> Node:
    """Return a node whose `out` lists the sources' outputs. A bare node stands for its `out_file`."""
    merge = Node(Merge(len(sources), no_flatten=nested), name=name, run_without_submitting=True)
    outputs = (source if isinstance(source, tuple) else (source, "out_file") for source in sources)
    workflow.connect(
        [(node, merge, [(field, f"in{number}")]) for number, (node, field) in enumerate(outputs, 1)]
    )
    return merge
