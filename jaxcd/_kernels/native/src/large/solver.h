// The solver for large problems whose blocks are all boxes or sections.
#pragma once

#include "core/solver.h"

namespace jaxcd::large {

// Whether this solver takes the structure, and is estimated to be faster than the dense one.
template <class T>
bool suits(const Objective<T>& objective, const Domain<T>& domain);

template <class T>
std::unique_ptr<Solver<T>> make_solver(Threads& threads);

}  // namespace jaxcd::large
