"""What becomes of one request: read, preprocess, run its method, and map the result back.

A plan is a generator. It does the host's work itself, yields each task for the engine, and is sent
that task's result. So the engine can batch the tasks of many plans.
"""

from lagjax._plans.context import Context, Shared
from lagjax._plans.request import plan, source_name

__all__ = ["Context", "Shared", "plan", "source_name"]
