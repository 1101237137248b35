"""Both back ends meet one contract on planted problems. `python -m tests.planted` runs more."""

import itertools

import pytest
from planted import MODES, SETS, Case, run

from jaxcd._kernels import using

DTYPES = ("float64", "float32")


def native_cases():
    """Every set in both precisions. The objectives, calls and modes take turns."""
    objectives = ("quadratic", "squares", "project", "sparse-quadratic", "sparse-squares")
    turns = zip(
        itertools.product(SETS, DTYPES),
        itertools.cycle(objectives),
        itertools.cycle(("vmap", "single", "shared")),
        itertools.cycle(("forward", "reverse")),
    )
    yield from (Case(name, fun, dtype, call, mode) for (name, dtype), fun, call, mode in turns)
    for name, mode in zip(("polyhedron", "priced", "l1", "section"), MODES[3:], strict=True):
        yield Case(name, "quadratic", mode=mode)
    yield Case("polyhedron", "quadratic", "float32", "vmap", "reverse")
    yield Case("polyhedron", "squares", "float64", "vmap", "reverse")
    yield Case("inequalities", "quadratic", "float64", "eager", "reverse")
    yield Case("kinked-product", "linear-model", "float64", "vmap", "forward")
    yield Case("product", "function", "float32", "single", "reverse")
    yield Case("box", "sparse-squares", mode="reverse", grow=40)
    yield Case("section", "quadratic", mode="forward", grow=40)
    yield Case("sparse", "sparse-quadratic", mode="reverse", grow=40)


JAX_CASES = [
    Case("polyhedron", "quadratic", "float32", "vmap", "reverse"),
    Case("kinked-product", "quadratic", "float64", "single", "forward"),
    Case("box", "squares", "float64", "vmap", "reverse"),
    Case("simplices", "project", "float32", "vmap", "forward"),
    Case("sparse", "sparse-quadratic", "float64", "vmap", "none"),
]
CASES = [("native", case) for case in native_cases()] + [("jax", case) for case in JAX_CASES]


def name(value):
    return value if isinstance(value, str) else " ".join(map(str, list(vars(value).values())[:6]))


@pytest.mark.parametrize(("backend", "case"), CASES, ids=name)
def test_planted_problems(backend, case):
    count = 8 if case.grow > 1 or case.call == "eager" else 400
    with using(backend):
        report = run(case, count)
    details = "\n\n".join([str(report), *report.samples])
    assert report.wrong == 0, details
    assert report.gave_up <= count // 50, details
    assert report.derivatives >= count // 8 or not case.order, details


@pytest.mark.slow
def test_rows_that_keep_an_exact_fit_have_a_derivative():
    with using("native"):
        assert run(Case("product", "squares", mode="forward"), 1625, seed=1).wrong == 0


@pytest.mark.slow
def test_multipliers_follow_an_entry_that_is_put_on_its_bound():
    with using("native"):
        assert run(Case("simplices", "sparse-quadratic"), 667).wrong == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "count", "seed"),
    [
        (Case("section", "squares", "float32", "shared", "reverse-reverse"), 2000, 0),
        (Case("l1", "squares", "float32", "vmap", "forward-forward"), 2000, 0),
        (Case("simplices", "sparse-squares", mode="forward-reverse"), 667, 2),
    ],
    ids=["heavy rows", "a multiplier that passes through zero", "rounding beside a heavy row"],
)
def test_second_derivatives_of_least_squares(case, count, seed):
    with using("native"):
        assert run(case, count, seed).wrong == 0


@pytest.mark.slow
def test_a_large_term_does_not_excuse_huge_multipliers_elsewhere():
    with using("jax"):
        assert run(Case("polyhedron", "quadratic", "float32", mode="forward"), 3000, 3).wrong == 0


@pytest.mark.slow
def test_a_ray_is_no_success_after_a_steep_start():
    with using("native"):
        assert run(Case("l1", "function", "float32", "single"), 667, seed=5).wrong == 0


@pytest.mark.slow
def test_a_point_that_still_grows_along_a_ray_is_no_success():
    with using("native"):
        assert run(Case("sparse", "function", "float32", "single"), 2000, seed=8).wrong == 0


@pytest.mark.slow
def test_noise_along_a_flat_direction_is_no_ray():
    with using("native"):
        assert run(Case("equations", "sparse-squares", "float32", "shared"), 672, 5).wrong == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [
        Case("inequalities", call="single", mode="forward"),
        Case("polygon", call="single", mode="forward"),
        Case("box", "squares", "float32", "single", "forward"),
    ],
    ids=["multipliers that are all noise", "opposite rows", "a heavy row"],
)
def test_hard_faces_in_jax(case):
    with using("jax"):
        assert run(case, 3000, seed=11 if case.has_squares else 3).wrong == 0


@pytest.mark.slow
def test_entries_that_rows_fix_lie_on_their_bounds():
    with using("native"):
        assert run(Case("equations", "function", call="single", mode="reverse"), 667).wrong == 0
