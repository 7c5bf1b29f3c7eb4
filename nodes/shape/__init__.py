"""The shape of a hippocampus along its length: its axis, its profile and its surface."""
