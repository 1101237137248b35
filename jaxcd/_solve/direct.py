"""`Auto` on a quadratic, which is one operation and needs no driver."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxcd._core.status import Status
from jaxcd._derivatives.implicit import Optimum
from jaxcd._kernels import Answer, Task, minimise
from jaxcd._objectives.form import Form
from jaxcd._solve.driver import Limits, Outcome
from jaxcd._solve.problem import Problem

_FIRST_SHARE = 16
"""How many steps are taken before a progress bar first moves."""


def run_directly(form: Form, problem: Problem, limits: Limits) -> Outcome:
    task = Task(form, problem.domain, problem.x, limits.tol, limits.max_steps)
    answer = minimise(task) if limits.bar is None else _in_shares(task, limits)
    optimum = Optimum(answer.x, answer.value, answer.bound, answer.row)
    return Outcome(optimum, answer.residual, answer.status, answer.steps)


def _in_shares(task: Task, limits: Limits) -> Answer:
    """Come back to move the bar. Each share doubles the steps so far, so restarts cost little."""
    bar = limits.bar
    assert bar is not None

    def resume(state: tuple[Answer, jax.Array]) -> tuple[Answer, jax.Array]:
        last = state[0]
        bar.show(last.steps, last.residual, jnp.bool_(False))
        share = jnp.minimum(jnp.maximum(last.steps, _FIRST_SHARE), limits.max_steps - last.steps)
        answer = minimise(task._replace(start=last.x, max_steps=share))
        steps = last.steps + answer.steps
        going = (answer.status == Status.MAX_STEPS.value) & (answer.steps > 0)
        return answer._replace(steps=steps), going & (steps < limits.max_steps)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(minimise, task))
    start = blank._replace(x=task.start, residual=blank.residual + jnp.inf), jnp.bool_(True)
    answer = lax.while_loop(lambda state: state[1], resume, start)[0]
    bar.show(answer.steps, answer.residual, jnp.bool_(True))
    return answer
