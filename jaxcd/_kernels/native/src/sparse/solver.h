// The solver for sparse rows. It takes any problem, and its work follows the fill of one factor.
#pragma once

#include <algorithm>

#include "core/solver.h"

namespace jaxcd::sparse {

// The most variables that the dense solver takes.
inline constexpr Index kDenseLimit = 2048;

// True for sparse rows, and for polyhedral blocks with too many variables in all for the dense solver.
template <class T>
bool suits(const Domain<T>& domain) {
  return std::any_of(domain.groups.begin(), domain.groups.end(), [&](const Group<T>& group) {
    return group.is_sparse() || (!group.is_box() && !group.is_section() && domain.size > kDenseLimit);
  });
}

template <class T>
std::unique_ptr<Solver<T>> make_solver(Threads& threads);

}  // namespace jaxcd::sparse
