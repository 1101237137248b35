// Hands a problem to a second solver where the first makes little headway.
#pragma once

#include <memory>
#include <vector>

#include "core/solver.h"
#include "dense/solver.h"
#include "sparse/solver.h"

namespace jaxcd::large {

// Iterations can crawl where a factor of the whole problem does not: on heavy rows, on least
// squares whose A'A is singular to rounding, and on sparse Hessians as ill conditioned as a long
// chain's. `Method` has a Solver's two functions, each with a flag that lets it give up early. Its
// `minimise` tells whether it did.
template <class T, class Method>
class Relay final : public Solver<T> {
 public:
  explicit Relay(Threads& threads) : threads_(threads), method_(threads) {}

  // If the second solver fails too, the first goes on to the end.
  void minimise(const Problem<T>& problem, Answer<T>& answer) override {
    const bool has_second = can_hand_over(problem.objective, problem.domain);
    const bool stalled = method_.minimise(problem, has_second, answer);
    if (!stalled || !has_second || answer.steps >= problem.max_steps) return;
    const std::int32_t steps = answer.steps;
    const std::vector<T> reached(answer.x, answer.x + problem.domain.size);
    Problem<T> rest = problem;
    rest.start = reached.data();
    rest.max_steps -= steps;
    const auto solves = [&](Solver<T>& second) {
      second.minimise(rest, answer);
      return answer.status == Status::kConverged || answer.status == Status::kUnbounded;
    };
    if (!hand_over(problem.domain, solves)) method_.minimise(rest, false, answer);
    answer.steps += steps;
  }

  bool solve_on_face(const FaceSystem<T>& system, T* dx, T* drow) override {
    const bool has_second = can_hand_over(system.objective, system.domain);
    if (method_.solve_on_face(system, has_second, dx, drow)) return true;
    const auto solves = [&](Solver<T>& second) { return second.solve_on_face(system, dx, drow); };
    return has_second &&
           (hand_over(system.domain, solves) || method_.solve_on_face(system, false, dx, drow));
  }

 private:
  static constexpr Index kDenseLimit = 2048;  // the most entries that the dense solver is given

  static bool can_hand_over(const Objective<T>& objective, const Domain<T>& domain) {
    return domain.size <= kDenseLimit || objective.matrix.layout != Layout::kDense;
  }

  template <class Solves>
  bool hand_over(const Domain<T>& domain, const Solves& solves) {
    if (!second_) {
      second_ = domain.size <= kDenseLimit ? dense::make_solver<T>(threads_)
                                           : sparse::make_solver<T>(threads_);
    }
    try {
      return solves(*second_);
    } catch (const Refusal&) {
      second_.reset();
      return false;
    }
  }

  Threads& threads_;
  Method method_;
  std::unique_ptr<Solver<T>> second_;
};

}  // namespace jaxcd::large
