#include "separable/solver.h"

#include <cmath>
#include <limits>

#include "dense/solver.h"
#include "separable/blocks.h"

namespace jaxcd::separable {
namespace {

template <class T>
T* offset(T* array, Index by) {
  return array == nullptr ? nullptr : array + by;
}

template <class T>
bool is_zero(const T* values, Index count) {
  return std::all_of(values, values + count, [](T value) { return value == 0; });
}

// A zero row has no terms of its own. As in the dense solver, it may miss its limit by a rounding
// of the median size of the other rows.
template <class T>
T rounding_of_rows(const Domain<T>& domain) {
  std::vector<T> sizes;
  for (const Group<T>& group : domain.groups) {
    for (Index i = 0; !group.is_sparse() && i < group.count * group.height; ++i) {
      const T* row = group.block(i / group.height).values + i % group.height * group.width;
      if (is_zero(row, group.width)) continue;
      const T limit = domain.hi[group.first_row + i];
      T size = std::isfinite(limit) ? std::abs(limit) : 0;
      for (Index j = 0; j < group.width; ++j) size = std::max(size, std::abs(row[j]));
      sizes.push_back(size);
    }
  }
  if (sizes.empty()) sizes.push_back(1);
  const auto median = sizes.begin() + (sizes.size() - 1) / 2;
  std::nth_element(sizes.begin(), median, sizes.end());
  return 8 * std::numeric_limits<T>::epsilon() * *median;
}

// Describe block k of a group as a problem of its own.
template <class T>
void cut(const Objective<T>& objective, const Domain<T>& domain, const Group<T>& group, Index k,
         Objective<T>& own_objective, Domain<T>& own) {
  const Index entry = group.first_entry + k * group.width, row = group.first_row + k * group.height;
  own_objective.matrix = {Layout::kDiagonal, group.width, group.width,
                          objective.matrix.values + entry};
  own_objective.q = offset(objective.q, entry);
  own.size = group.width;
  own.rows = group.height;
  own.lower = offset(domain.lower, entry);
  own.upper = offset(domain.upper, entry);
  own.lo = offset(domain.lo, row);
  own.hi = offset(domain.hi, row);
  own.price = offset(domain.price, row);
  own.groups.assign(1, {1, group.width, group.height, group.equations, 0, 0, group.block(k), 0});
}

template <class T>
class SeparableSolver final : public Solver<T> {
 public:
  explicit SeparableSolver(Threads& threads) : threads_(threads) {}

  void minimise(const Problem<T>& problem, Answer<T>& answer) override {
    const Domain<T>& domain = problem.domain;
    Outcome total;
    T rounding = -1;
    for (const Group<T>& group : domain.groups) {
      if (group.is_box()) {
        total.add(minimise_box(block_of(problem, group, 0, answer)));
        continue;
      }
      for (Index k = 0; k < group.count && total.status != Status::kNonfinite; ++k) {
        if (group.is_section()) {
          Block<T> block = block_of(problem, group, k, answer);
          if (is_convex(block)) {
            Outcome own = minimise_section(block, section_);
            if (own.status == Status::kInfeasible && is_zero(block.normal, block.size)) {
              if (rounding < 0) rounding = rounding_of_rows(domain);
              if (std::abs(block.level) <= rounding) block.level = 0;
              own = minimise_section(block, section_);
            }
            total.add(own);
            continue;
          }
        }
        total.add(minimise_other(problem, group, k, answer));
      }
    }
    if (problem.tol >= 0 && total.status <= Status::kMaxSteps) {
      const Status otherwise = problem.max_steps == 0 ? Status::kMaxSteps : Status::kStalled;
      total.status = total.residual <= problem.tol ? Status::kConverged : otherwise;
    }
    answer.status = total.status;
    answer.value = static_cast<T>(total.value);
    answer.residual = static_cast<T>(total.residual);
    answer.steps = total.moved && problem.max_steps > 0 ? 1 : 0;
    if (total.status == Status::kNonfinite || total.status == Status::kInfeasible) {
      write_no_iterate(problem, total.status, answer);
    }
  }

  bool solve_on_face(const FaceSystem<T>& system, T* dx, T* drow) override {
    for (const Group<T>& group : system.domain.groups) {
      const Index count = group.is_box() ? 1 : group.count;
      const Index size = group.is_box() ? group.count * group.width : group.width;
      for (Index k = 0; k < count; ++k) {
        const Index entry = group.first_entry + k * size, row = group.first_row + k * group.height;
        if (group.is_box() || group.is_section()) {
          const bool active = !group.is_box() && system.active[row];
          const FaceBlock<T> block{size,
                                   system.objective.matrix.values + entry,
                                   offset(system.shift, entry),
                                   system.force + entry,
                                   active ? group.block(k).values : nullptr,
                                   system.free + entry,
                                   active && system.softness != nullptr ? system.softness[row] : 0,
                                   active ? system.change[row] : 0,
                                   dx + entry,
                                   group.is_box() ? nullptr : drow + row};
          work_.reserve(2 * size);
          if (!separable::solve_on_face(block, work_)) return false;
          continue;
        }
        cut(system.objective, system.domain, group, k, face_.objective, face_.domain);
        face_.free = system.free + entry;
        face_.active = system.active + row;
        face_.shift = offset(system.shift, entry);
        face_.softness = offset(system.softness, row);
        face_.force = system.force + entry;
        face_.change = system.change + row;
        Solver<T>& solver = solver_for(system.domain, group, face_.objective, face_.domain);
        if (!solver.solve_on_face(face_, dx + entry, drow + row)) return false;
      }
    }
    return true;
  }

 private:
  // All the boxes of a group are one block.
  static Block<T> block_of(const Problem<T>& problem, const Group<T>& group, Index k,
                           const Answer<T>& answer) {
    const Domain<T>& domain = problem.domain;
    const Index entry = group.first_entry + k * group.width, row = group.first_row + k;
    const bool box = group.is_box();
    return {box ? group.count * group.width : group.width,
            problem.objective.matrix.values + entry,
            problem.objective.q + entry,
            domain.lower + entry,
            domain.upper + entry,
            box ? offset(domain.weight, entry) : nullptr,
            box ? offset(domain.kink, entry) : nullptr,
            problem.start + entry,
            box ? nullptr : group.matrix.values + k * group.stride,
            box ? 0 : domain.hi[row],
            problem.max_steps == 0,
            answer.x + entry,
            answer.bound + entry,
            box ? nullptr : answer.row + row};
  }

  Outcome minimise_other(const Problem<T>& problem, const Group<T>& group, Index k,
                         const Answer<T>& answer) {
    const Index entry = group.first_entry + k * group.width;
    cut(problem.objective, problem.domain, group, k, problem_.objective, problem_.domain);
    problem_.start = problem.start + entry;
    problem_.tol = problem.tol;
    problem_.max_steps = problem.max_steps;
    Answer<T> own{answer.x + entry, answer.bound + entry,
                  answer.row + group.first_row + k * group.height};
    solver_for(problem.domain, group, problem_.objective, problem_.domain).minimise(problem_, own);
    return {own.value, own.residual, own.status, own.steps > 0};
  }

  // A section comes here only if it curves downwards, and the route would send it back.
  Solver<T>& solver_for(const Domain<T>& whole, const Group<T>& group,
                        const Objective<T>& objective, const Domain<T>& domain) {
    solvers_.resize(whole.groups.size());
    std::unique_ptr<Solver<T>>& solver = solvers_[&group - whole.groups.data()];
    if (!solver) {
      solver = group.is_section() ? dense::make_solver<T>(threads_)
                                  : jaxcd::make_solver(objective, domain, threads_);
    }
    return *solver;
  }

  Threads& threads_;
  Section section_;
  Array<double> work_;
  Problem<T> problem_;
  FaceSystem<T> face_;
  std::vector<std::unique_ptr<Solver<T>>> solvers_;
};

}  // namespace

template <class T>
std::unique_ptr<Solver<T>> make_solver(Threads& threads) {
  return std::make_unique<SeparableSolver<T>>(threads);
}

template std::unique_ptr<Solver<float>> make_solver(Threads&);
template std::unique_ptr<Solver<double>> make_solver(Threads&);

}  // namespace jaxcd::separable
