// Which solver takes which structure.
#include "core/solver.h"
#include "dense/solver.h"
#include "large/solver.h"
#include "separable/solver.h"
#include "sparse/solver.h"

namespace jaxcd {

template <class T>
std::unique_ptr<Solver<T>> make_solver(const Objective<T>& objective, const Domain<T>& domain,
                                       Threads& threads) {
  // In this order: separable (a diagonal Hessian, unless the domain is one polyhedral block),
  // sparse (sparse rows, or polyhedral blocks with too many variables for dense), large, dense.
  if (separable::suits(objective, domain)) return separable::make_solver<T>(threads);
  if (sparse::suits(objective, domain)) return sparse::make_solver<T>(threads);
  if (large::suits(objective, domain)) return large::make_solver<T>(threads);
  return dense::make_solver<T>(threads);
}

template std::unique_ptr<Solver<float>> make_solver(const Objective<float>&, const Domain<float>&,
                                                    Threads&);
template std::unique_ptr<Solver<double>> make_solver(const Objective<double>&,
                                                     const Domain<double>&, Threads&);

}  // namespace jaxcd
