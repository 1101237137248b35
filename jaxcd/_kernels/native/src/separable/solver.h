// A diagonal Hessian, at any size: projections, proximal maps and diagonally scaled steps. The
// blocks of the domain are then problems of their own.
#pragma once

#include "core/solver.h"

namespace jaxcd::separable {

// A domain that is one general polyhedron has nothing to separate.
template <class T>
bool suits(const Objective<T>& objective, const Domain<T>& domain) {
  if (objective.matrix.layout != Layout::kDiagonal) return false;
  const Group<T>& first = domain.groups.front();
  return domain.groups.size() > 1 || first.count > 1 || first.is_box() || first.is_section();
}

template <class T>
std::unique_ptr<Solver<T>> make_solver(Threads& threads);

}  // namespace jaxcd::separable
