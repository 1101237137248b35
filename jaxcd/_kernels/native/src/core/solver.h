// What every solver offers.
#pragma once

#include <memory>
#include <stdexcept>

#include "core/problem.h"
#include "core/threads.h"

namespace jaxcd {

// A problem that cannot be attempted. The user reads its message.
class Refusal : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

// A solver serves one thread for one call, and is given members of a batch in turn. They have one
// shape. An array that the batch shares has the same address each time, so what was computed from
// it can be kept. An answer never depends on which members came before.
template <class T>
class Solver {
 public:
  Solver() = default;
  Solver(const Solver&) = delete;
  Solver& operator=(const Solver&) = delete;
  Solver(Solver&&) = delete;
  Solver& operator=(Solver&&) = delete;
  virtual ~Solver() = default;

  virtual void minimise(const Problem<T>& problem, Answer<T>& answer) = 0;

  // False if there is no solution, or none that leaves only rounding in the whole system.
  virtual bool solve_on_face(const FaceSystem<T>& system, T* dx, T* drow) = 0;
};

// The solver that suits this structure. It reads shapes and sparse patterns, never values.
template <class T>
std::unique_ptr<Solver<T>> make_solver(const Objective<T>& objective, const Domain<T>& domain,
                                       Threads& threads);

}  // namespace jaxcd
