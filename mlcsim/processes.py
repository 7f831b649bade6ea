"""Moved to mlcsim.workers.processes."""

from mlcsim.workers.processes import (
    follow_parent,
    kill_with_descendants,
    lead_process_group,
    process_context,
)

__all__ = ["follow_parent", "kill_with_descendants", "lead_process_group", "process_context"]
