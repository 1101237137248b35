"""The arguments of each operation, by the names that src/call/ reads.

These functions only rearrange leaves, which may hold a whole batch, or something other than arrays.
"""

from typing import Any

from jaxcd._kernels.native.library import Request
from jaxcd._kernels.task import FaceSystem, Task
from jaxcd._linalg.sparse_input import Compressed
from jaxcd._objectives.form import Form
from jaxcd._sets.domain import Domain


def minimise(task: Task) -> Request:
    own = {"start": task.start, "tol": task.tol, "max_steps": task.max_steps}
    return problem(task.form, task.domain, **own)


def solve_on_face(system: FaceSystem) -> Request:
    own = system._asdict()
    return problem(own.pop("form"), own.pop("domain"), **own)


def problem(form: Form, domain: Domain, **others: Any) -> Request:
    """An objective and a domain, with further arrays. Any that is `None` is left out."""
    arrays = _matrix("matrix", form.matrix)
    arrays |= {name: getattr(form, name) for name in ("q", "b", "weights", "ridge")}
    for name in ("lower", "upper", "lo", "hi", "weight", "kink", "price"):
        arrays[name] = getattr(domain, name)
    height = form.matrix.shape[-2] if form.squares else domain.size
    structure = [form.squares, height, len(domain.groups)]
    for number, (group, matrix) in enumerate(zip(domain.groups, domain.matrices, strict=True)):
        structure += group[:4]
        if group.k:
            arrays |= _matrix(f"rows{number}", matrix)
    given = {name: array for name, array in (arrays | others).items() if array is not None}
    return Request(given, structure)


def _matrix(name: str, matrix: Any) -> dict[str, Any]:
    if not isinstance(matrix, Compressed):
        return {name: matrix}
    parts = {"values": matrix.values, "index": matrix.rows, "starts": matrix.starts}
    return {f"{name}.{part}": array for part, array in parts.items()}
