"""The three operations: minimise, solve on a face, and sweep. Each has two back ends."""

from jaxcd._kernels.choice import backend, using
from jaxcd._kernels.operations import minimise, solve_on_face
from jaxcd._kernels.task import Answer, FaceSystem, Task

__all__ = ["Answer", "FaceSystem", "Task", "backend", "minimise", "solve_on_face", "using"]
