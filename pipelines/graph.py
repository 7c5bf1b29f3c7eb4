"""Nodes that know what they need."""

from nipype import Node
from nipype.interfaces.base import BaseInterface

# The time assumed for a node that does not state one, such as a plain FSL node.
_UNSTATED_SECONDS = 300.0


def stage_node(
    interface: BaseInterface, *, name: str, mem_gb: float, seconds: float, cheap: bool = False
) -> Node:
    """A node with its measured peak memory and core-seconds.

    A cluster job asks for these, with a margin. A ``cheap`` node is never a job of its own.
    """
    node = Node(interface, name=name, mem_gb=mem_gb, run_without_submitting=cheap)
    node.plugin_args = {"seconds": seconds}
    return node


def node_seconds(node: Node) -> float:
    """The core-seconds that a node is expected to take."""
    return float(node.plugin_args.get("seconds", _UNSTATED_SECONDS))
