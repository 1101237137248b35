"""What would decide the speed of a batch on a GPU, for jaxcd and qpax. No GPU is needed.

    python -m benchmarks.accelerator

A batch runs until its slowest member is done, and each operation of each iteration is a launch or a
part of one. So the table has the iterations of the slowest member, and from the program lowered for
CUDA, the operations and factorisations in its main loop and the most memory that is live at once.
All are counted before XLA fuses anything. Branches that few problems take count as well.
"""

import math
from collections import Counter
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import qpax

import jaxcd
from benchmarks.families.portable import POLYHEDRA, ours, problems
from jaxcd._kernels import Task
from jaxcd._kernels.portable import guess
from jaxcd._kernels.portable.minimise import search
from jaxcd._objectives.form import Form
from jaxcd._sets.product import read_product

FREE = {"constant", "broadcast_in_dim", "reshape", "convert", "iota", "return"}
"""Operations that XLA folds into others, and that hold no memory of their own."""


class Program:
    """A function lowered for CUDA."""

    def __init__(self, function, *arguments):
        self.module = (
            jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",)).compiler_ir()
        )
        operations = [view.operation for view in self.module.body.operations]
        self.functions = {op.attributes["sym_name"].value: op for op in operations if op.regions}

    def blocks(self, op):
        owner = self.functions[op.attributes["callee"].value] if op.name == "func.call" else op
        return [block for region in owner.regions for block in region.blocks]

    def inside(self, op):
        return [view.operation for block in self.blocks(op) for view in block.operations]

    def count(self, op, loops):
        """The kinds of operation in `op`. Each loop within it goes to `loops` instead."""
        total = Counter()
        for inner in self.inside(op):
            kind = inner.name.split(".")[-1]
            if kind == "while":
                body = self.count(inner, loops)
                if body["sqrt"] and not body["dot_general"]:  # a small factorisation, by columns
                    total["cholesky"] += 1
                else:
                    loops.append(body)
            elif kind in ("call", "case"):
                total += self.count(inner, loops)
            elif kind == "custom_call":
                total[inner.attributes["call_target_name"].value] += 1
            elif kind not in FREE:
                total[kind] += 1
        return total

    def main_loop(self):
        """The operations, products and factorisations of the longest loop that factorises."""
        loops = []
        self.count(self.functions["main"], loops)

        def factorisations(loop):
            return sum(n for kind, n in loop.items() if "potrf" in kind or kind == "cholesky")

        loop = max(filter(factorisations, loops), key=Counter.total)
        return loop.total(), loop["dot_general"], factorisations(loop)

    def peak(self, block):
        """The most bytes that the results of a block's operations hold at once."""
        operations = [view.operation for view in block.operations]
        last = {value: i for i, op in enumerate(operations) for value in self.read_by(op)}
        live, most = {}, 0
        for i, op in enumerate(operations):
            within = max(map(self.peak, self.blocks(op)), default=0)
            before = sum(live.values())
            if op.name.split(".")[-1] not in FREE:
                live |= {value: size_of(value.type) for value in op.results}
            most = max(most, before + within, sum(live.values()))
            live = {value: size for value, size in live.items() if last.get(value, 0) > i}
        return most

    def read_by(self, op):
        nested = self.inside(op) if op.regions else []
        return [*op.operands, *(value for inner in nested for value in self.read_by(inner))]


def size_of(tensor):
    bits = getattr(getattr(tensor, "element_type", None), "width", 0)
    return math.prod(getattr(tensor, "shape", ())) * math.ceil(bits / 8)


def newton_steps(Q, q, E, e, G, h):
    domain = read_product(jaxcd.Polyhedron(G, h, E, e), q, "x")[0].domain()
    task = Task(Form(Q, q).laid_out(), domain, jnp.zeros_like(q), -1.0, 1)
    return search(task, jnp.bool_(True)).iterations


def main():
    jax.config.update("jax_enable_x64", True)
    theirs = partial(qpax.solve_qp, solver_tol=1e-5)  # a tighter one is often never met
    solvers = {
        "jaxcd": (ours, newton_steps),
        "qpax": (lambda *problem: theirs(*problem)[0], lambda *problem: theirs(*problem)[-1]),
    }
    print("| batch | solver | steps: median, most | operations | products | factors | peak MB |")
    print("|---" * 7 + "|")
    for size in POLYHEDRA:
        data = problems(size)
        for name, (solve, iterations) in solvers.items():
            counts = np.asarray(jax.jit(jax.vmap(iterations, size.axes))(*data))
            program = Program(jax.vmap(solve, size.axes), *data)
            peak = program.peak(program.blocks(program.functions["main"])[0]) / 1e6
            cells = size, name, f"{np.median(counts):.0f}, {counts.max()}", *program.main_loop()
            print("|", *(f"{cell} |" for cell in cells), f"{peak:.0f} |", flush=True)
    print(f"\nBefore its loop, jaxcd factorises once and takes {guess.ITERATIONS} short steps.")


if __name__ == "__main__":
    main()
