#include "sparse/solver.h"

#include "dense/solver.h"
#include "sparse/auxiliary.h"
#include "sparse/drift.h"
#include "sparse/face_system.h"
#include "sparse/read.h"
#include "sparse/search.h"

namespace jaxcd::sparse {
namespace {

constexpr Index kDenseLimit = 2048;  // variables

// A sparse solve costs about this many dense products for each stored number, and each item is
// worth ten.
constexpr double kProductsPerNumber = 500;

// `bound` comes from the multipliers of the squares, which are more accurate than the residuals
// that x gives. The value and the residual come from x.
template <class T>
void write_point(const Problem<T>& problem, const Model& model, Reals v, Answer<T>& answer) {
  const Domain<T>& domain = problem.domain;
  const Index n = model.entries;
  Reals product;
  model.multiply(v, product);
  for (Index j = 0; j < n; ++j) {
    const Cost& cost = model.costs[j];
    Interval slopes = cost.multipliers(cost.piece_of_value(v[j]));
    answer.x[j] = static_cast<T>(v[j] * model.scale[j]);
    answer.bound[j] = static_cast<T>(slopes.clip(-product[j] - model.q[j]) / model.scale[j]);
  }
  for (Index i = 0; i < domain.rows; ++i)
    answer.row[i] = static_cast<T>(v[n + i] * model.scale[n + i]);

  Reals x(v.begin(), v.begin() + n);
  x.resize(model.size(), 0.0);
  Reals of_x;
  model.multiply(x, of_x);
  double value = 0;
  for (Index j = 0; j < n; ++j) {
    value += x[j] * (of_x[j] / 2 + model.q[j]);
    const double kink = domain.kink ? domain.kink[j] : 0;
    if (domain.weight) value += domain.weight[j] * std::abs(answer.x[j] - kink);
  }
  for (Index i = 0; i < domain.rows && domain.price; ++i) {
    const double excess = of_x[n + i] / model.scale[n + i] - domain.hi[i];
    const bool holds = answer.status == Status::kConverged && answer.row[i] < domain.price[i];
    if (excess > 0 && !holds && domain.price[i] < kInfinity) value += domain.price[i] * excess;
  }
  for (Index i = model.first_square; i < model.size(); ++i) {
    const double misfit = of_x[i] - model.costs[i].lower;
    v[i] = -misfit / model.diagonal[i];
    value += v[i] * misfit / 2;
  }
  if (model.first_square < model.size()) model.multiply(v, product);
  double residual = 0;
  for (Index j = 0; j < n; ++j) {
    residual = std::max(residual, residual_of_entry(model, j, v[j], product[j] + model.q[j]));
  }
  answer.value = static_cast<T>(value);
  answer.residual = static_cast<T>(residual);
}

template <class T>
bool has_overflowed(const Domain<T>& domain, const Answer<T>& answer) {
  const auto is_finite = [](const T* values, Index count) {
    return std::all_of(values, values + count, [](T value) { return std::isfinite(value); });
  };
  return !is_finite(answer.x, domain.size) || !is_finite(answer.bound, domain.size) ||
         !is_finite(answer.row, domain.rows);
}

template <class T>
class SparseSolver final : public Solver<T> {
 public:
  explicit SparseSolver(Threads& threads) : threads_(threads), system_(threads), faces_(threads) {}

  void minimise(const Problem<T>& problem, Answer<T>& answer) override {
    if (const auto status = read_problem(problem, model_)) {
      write_no_iterate(problem, *status, answer);
      return;
    }
    equilibrate(model_);
    system_.attach(model_);
    Reals start(model_.size(), 0.0);
    bool inside = true;
    for (Index j = 0; j < model_.entries; ++j) {
      const double given = problem.start[j] / model_.scale[j];
      start[j] = Interval{model_.costs[j].lower, model_.costs[j].upper}.clip(given);
      inside = inside && start[j] == given;
    }

    Search search(model_, system_, problem.tol, std::max(problem.max_steps, 0));
    Status status = run(search, start);
    Reals v = search.best();
    if (status == Status::kStalled && problem.tol >= 0) {
      // The tolerance may be out of reach. The minimiser is then still the best answer.
      Problem<T> exact = problem;
      exact.tol = -1;
      minimise(exact, answer);
      const bool met = answer.status != Status::kConverged || answer.residual <= problem.tol;
      if (!met) answer.status = Status::kStalled;
      return;
    }
    if (status == Status::kStalled && minimise_densely(problem, answer)) return;
    const bool is_first_choice = status == Status::kConverged;
    if (status == Status::kStalled && search.is_nearly_solved()) status = Status::kConverged;
    if (status == Status::kConverged &&
        !draw_in(model_, system_, threads_, problem.tol, start, v)) {
      if (is_first_choice && minimise_densely(problem, answer)) return;
      status = Status::kStalled;
    }
    answer.steps = search.steps();
    if (status == Status::kConverged) {
      if (inside && search.confirms_start(start, v)) answer.steps = 0;
      if (answer.steps > problem.max_steps) status = Status::kMaxSteps;
    }
    if (status != Status::kConverged && status != Status::kInfeasible) {
      status = retreat(problem, search, status, start, v);
      answer.steps = std::min(answer.steps, std::max(problem.max_steps, 0));
    }
    if (v.empty() || status == Status::kInfeasible) {
      write_no_iterate(problem, status, answer);
      return;
    }
    answer.status = status;
    write_point(problem, model_, std::move(v), answer);
    if (has_overflowed(problem.domain, answer)) {
      write_no_iterate(problem, Status::kNonfinite, answer);
    } else if (status == Status::kConverged && problem.tol >= 0 &&
               !(answer.residual <= problem.tol)) {
      answer.status = Status::kStalled;
    }
  }

  bool solve_on_face(const FaceSystem<T>& system, T* dx, T* drow) override {
    const Index n = system.domain.size;
    const Index m = system.domain.rows;
    std::vector<const void*> arrays = {system.objective.matrix.values,
                                       system.objective.matrix.index,
                                       system.objective.matrix.starts,
                                       system.objective.weights,
                                       system.objective.ridge,
                                       system.free,
                                       system.active,
                                       system.shift,
                                       system.softness};
    for (const Group<T>& group : system.domain.groups) {
      arrays.insert(arrays.end(), {group.matrix.values, group.matrix.index, group.matrix.starts});
    }
    if (arrays != prepared_) {
      prepared_.clear();
      if (!prepare(system)) return false;
      prepared_ = std::move(arrays);
    }
    Reals v(faces_.model().size(), 0.0);
    std::copy_n(system.force, n, v.begin());
    std::copy_n(system.change, m, v.begin() + n);
    if (!faces_.solve(v)) {
      Solver<T>* dense = dense_solver(system.objective, system.domain);
      return dense && dense->solve_on_face(system, dx, drow);
    }
    std::copy_n(v.begin(), n, dx);
    std::copy_n(v.begin() + n, m, drow);
    return true;
  }

 private:
  Status run(Search& search, const Reals& start) {
    const bool solved = search.try_face_of(start) || search.run(kShortPatience);
    if (solved && !is_suspiciously_large(model_, search.best()) &&
        !is_drowned(model_, start, search.best()))
      return Status::kConverged;
    if (!solved && search.is_out_of_steps()) return Status::kMaxSteps;
    const bool is_near = search.is_nearly_solved();
    if (is_proved_empty(model_, threads_, is_near ? search.best() : start))
      return Status::kInfeasible;
    if (has_falling_ray(model_, threads_)) return Status::kUnbounded;
    if (solved || search.run(kLongPatience)) return Status::kConverged;
    return search.is_out_of_steps() ? Status::kMaxSteps : Status::kStalled;
  }

  // Null if the problem is too large for it.
  Solver<T>* dense_solver(const Objective<T>& objective, const Domain<T>& domain) {
    const Index height = domain.rows + (objective.squares ? objective.matrix.rows : 0);
    if (domain.size > kDenseLimit || height * domain.size > 8 * kDenseLimit * kDenseLimit)
      return nullptr;
    if (!dense_) dense_ = dense::make_solver<T>(threads_);
    return dense_.get();
  }

  // The dense solver pivots, and follows negative curvature, so it can succeed where this one
  // stalls.
  bool minimise_densely(const Problem<T>& problem, Answer<T>& answer) {
    Solver<T>* dense = dense_solver(problem.objective, problem.domain);
    if (!dense) return false;
    dense->minimise(problem, answer);
    return answer.status == Status::kConverged || answer.status == Status::kUnbounded ||
           answer.status == Status::kInfeasible;
  }

  // Without a minimiser, v becomes a feasible point near the last iterate, or empty if none is
  // found.
  Status retreat(const Problem<T>& problem, const Search& search, Status status, const Reals& start,
                 Reals& v) {
    const bool moved = status != Status::kUnbounded && search.iterate();
    v = moved ? *search.iterate() : start;
    for (Index j = 0; j < model_.entries && !moved; ++j) v[j] = problem.start[j] / model_.scale[j];
    std::fill(v.begin() + model_.entries, v.end(), 0.0);
    if (project(model_, threads_, v)) {
      for (Index i = model_.first_square; i < model_.size(); ++i) {
        v[i] = (model_.costs[i].lower - model_.row_times(i, v.data()).value) / model_.diagonal[i];
      }
      return status;
    }
    v.clear();
    const bool empty = status == Status::kMaxSteps && is_proved_empty(model_, threads_, start);
    return empty ? Status::kInfeasible : Status::kStalled;
  }

  bool prepare(const FaceSystem<T>& system) {
    Model& model = faces_.model();
    if (!read_matrix(system.objective, system.domain, model)) return false;
    const Index n = model.entries;
    std::vector<bool> takes_part(model.size(), true);
    for (Index j = 0; j < n; ++j) {
      takes_part[j] = system.free[j];
      if (system.shift && system.free[j]) model.diagonal[j] += system.shift[j];
      if (model.diagonal[j] == kInfinity) takes_part[j] = false;
    }
    for (Index i = 0; i < system.domain.rows; ++i) {
      takes_part[n + i] = system.active[i];
      if (system.softness && system.active[i]) model.diagonal[n + i] = -system.softness[i];
      if (model.diagonal[n + i] == -kInfinity) takes_part[n + i] = false;
    }
    const auto is_nan = [](double value) { return std::isnan(value); };
    if (std::any_of(model.diagonal.begin(), model.diagonal.end(), is_nan)) return false;
    faces_.prepare(takes_part);
    return true;
  }

  Threads& threads_;
  Model model_;
  System system_;
  FaceSystemSolver faces_;
  std::unique_ptr<Solver<T>> dense_;
  std::vector<const void*> prepared_;  // the arrays that `faces_` was prepared from
};

}  // namespace

template <class T>
bool suits(const Objective<T>& objective, const Domain<T>& domain) {
  bool sparse = false;
  bool polyhedral = false;
  const Index height = domain.rows + (objective.squares ? objective.matrix.rows : 0);
  Index numbers = objective.matrix.stored() + 10 * (domain.size + height);
  for (const Group<T>& group : domain.groups) {
    if (group.is_box()) continue;
    sparse = sparse || group.is_sparse();
    polyhedral = polyhedral || !group.is_section();
    numbers += group.count * group.matrix.stored();
  }
  if (domain.size > kDenseLimit) return polyhedral;
  const auto size = static_cast<double>(domain.size);
  const double dense = size * size * static_cast<double>(domain.size + height);
  return sparse && dense > kProductsPerNumber * static_cast<double>(numbers);
}

template <class T>
std::unique_ptr<Solver<T>> make_solver(Threads& threads) {
  return std::make_unique<SparseSolver<T>>(threads);
}

template bool suits(const Objective<float>&, const Domain<float>&);
template bool suits(const Objective<double>&, const Domain<double>&);
template std::unique_ptr<Solver<float>> make_solver(Threads&);
template std::unique_ptr<Solver<double>> make_solver(Threads&);

}  // namespace jaxcd::sparse
