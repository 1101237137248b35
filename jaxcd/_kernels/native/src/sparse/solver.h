// The solver for sparse rows. It takes any problem, and its work follows the fill of one factor.
#pragma once

#include "core/solver.h"

namespace jaxcd::sparse {

// True for sparse rows, unless the problem is so small that dense arrays are cheaper; and for
// polyhedral blocks with too many variables in all for the dense solver.
template <class T>
bool suits(const Objective<T>& objective, const Domain<T>& domain);

template <class T>
std::unique_ptr<Solver<T>> make_solver(Threads& threads);

}  // namespace jaxcd::sparse
