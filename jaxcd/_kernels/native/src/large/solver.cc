#include "large/solver.h"

#include <array>
#include <optional>

#include "large/input.h"
#include "large/relay.h"
#include "large/search.h"
#include "separable/section.h"

namespace jaxcd::large {
namespace {

constexpr Index kFaceRounds = 50;

template <class T>
class Method {
 public:
  explicit Method(Threads& threads) : threads_(threads) {
    task_.unit = std::numeric_limits<T>::epsilon();
  }

  // True if it stalled short of rounding.
  bool minimise(const Problem<T>& problem, bool may_yield, Answer<T>& answer) {
    Values start = widened(problem.start, problem.domain.size);
    Status status = read(problem);
    if (!is_finite(start)) status = Status::kNonfinite;
    if (status == Status::kConverged && !make_feasible(start)) status = Status::kInfeasible;
    if (status == Status::kInfeasible && !has_finite_matrix(problem)) status = Status::kNonfinite;
    if (status != Status::kConverged) return refuse(problem, status, answer);
    if (problem.max_steps == 0) make_nearest(problem, start);

    task_.may_yield = may_yield;
    std::optional<Search> search(std::in_place, task_, threads_);
    status = search->run(std::move(start));
    if (status == Status::kNonfinite) return refuse(problem, status, answer);
    Index steps = search->steps();
    // From a start so far out that its rounding hides the data, only a new start helps.
    if (status == Status::kStalled && steps < task_.max_steps && search->point().hides_error()) {
      Values origin(problem.domain.size);
      make_feasible(origin);
      task_.max_steps -= steps;
      status = search.emplace(task_, threads_).run(std::move(origin));
      steps = std::max<Index>(1, steps + search->steps());
    }
    write(search->point(), answer);
    answer.status = status;
    answer.steps = static_cast<std::int32_t>(steps);
    return status == Status::kStalled && !search->is_at_rounding();
  }

  // The system says that dx minimises dx'H dx / 2 - force'dx on the face. A soft row gains an entry
  // s = softness drow, with c'dx - s = change and a cost of s^2 / (2 softness).
  bool solve_on_face(const FaceSystem<T>& system, bool may_yield, T* dx, T* drow) {
    const Index size = system.domain.size;
    Values ridge = widened(system.objective.ridge, size);
    for (Index j = 0; system.shift != nullptr && j < size; ++j) ridge[j] += system.shift[j];
    const auto is_soft = [&](Index row) {
      return system.active[row] && system.softness != nullptr && system.softness[row] != 0;
    };
    for (Index row = 0; row < system.domain.rows; ++row) {
      if (is_soft(row)) ridge.push_back(1 / static_cast<double>(system.softness[row]));
    }
    Region& region = task_.region;
    region.reset(length(ridge));
    task_.q.assign(length(ridge), 0);
    for (Index j = 0; j < size; ++j) {
      if (system.free[j]) task_.q[j] = -system.force[j];
      if (!system.free[j]) region.lower[j] = region.upper[j] = 0;
    }
    Index slack = size;
    for_sections(system.domain, [&](Index row, Index first, Index width, const T* c) {
      for (Index k = 0; system.active[row] && k < width; ++k) {
        if (system.free[first + k] && c[k] != 0) region.add_member(first + k, c[k]);
      }
      if (is_soft(row)) region.add_member(slack++, -1);
      region.close_section(length(region.members) > region.starts.back() ? system.change[row] : 0);
    });
    if (!is_finite(region.limit) || !is_finite(region.coefficient)) return false;
    use_model(system.objective, std::move(ridge));
    task_.b.assign(length(model_->roots), 0);
    task_.tol = -1;
    task_.max_steps = kFaceRounds;
    task_.may_yield = may_yield;

    Values start(region.size());
    for (Index s = 0; s < region.sections(); ++s) spread_change(s, start);
    Search search(task_, threads_);
    if (search.run(std::move(start)) != Status::kConverged) return false;
    std::copy_n(search.point().x.begin(), size, dx);
    std::copy_n(search.point().multipliers.begin(), system.domain.rows, drow);
    return true;
  }

 private:
  // Members of a batch that share the matrix share its model.
  void use_model(const Objective<T>& objective, Values ridge) {
    const std::array<const void*, 4> source = {objective.matrix.values, objective.matrix.index,
                                               objective.matrix.starts, objective.weights};
    if (!model_ || source != source_ || ridge != model_->ridge) {
      model_.reset();
      model_ = make_model(objective, std::move(ridge), threads_);
      source_ = source;
    }
    task_.model = model_.get();
  }

  Status read(const Problem<T>& problem) {
    const Objective<T>& objective = problem.objective;
    const Status status = read_region(problem.domain, task_.region);
    use_model(objective, widened(objective.ridge, problem.domain.size));
    task_.q = widened(objective.q, problem.domain.size);
    task_.b = widened(objective.b, length(model_->roots));
    for (Index i = 0; i < length(task_.b); ++i) task_.b[i] *= model_->roots[i];
    task_.tol = problem.tol;
    task_.max_steps = problem.max_steps;
    const bool finite = is_finite(task_.q) && is_finite(task_.b) && is_finite(model_->ridge);
    return finite && !std::isnan(task_.tol) && !has_negative_weight(objective) ? status
                                                                               : Status::kNonfinite;
  }

  static bool has_finite_matrix(const Problem<T>& problem) {
    const Matrix<T>& matrix = problem.objective.matrix;
    return std::all_of(matrix.values, matrix.values + matrix.stored(),
                       [](T value) { return std::isfinite(value); });
  }

  // This keeps the face of x where it can, which the nearest point would not.
  bool make_feasible(Values& x) const {
    const Region& region = task_.region;
    for (Index j = 0; j < region.size(); ++j) x[j] = clip(x[j], region.lower[j], region.upper[j]);
    for (Index s = 0; s < region.sections(); ++s) {
      if (!region.restore(s, 2 * task_.unit, x.data())) return false;
    }
    for (double& value : x) value = static_cast<T>(value);
    return true;
  }

  // From a feasible x to the feasible point that is nearest to the start.
  void make_nearest(const Problem<T>& problem, Values& x) const {
    const Region& region = task_.region;
    for (Index s = 0; s < region.sections(); ++s) {
      const std::int32_t* members = region.members.data() + region.starts[s];
      const Index width = region.starts[s + 1] - region.starts[s];
      const auto is_start = [&](Index j) { return x[j] == problem.start[j]; };
      if (std::all_of(members, members + width, is_start)) continue;
      separable::Section section;
      section.resize(width);
      for (Index k = 0; k < padded(width); ++k) {
        const Index j = k < width ? members[k] : -1;
        section.curvature[k] = j < 0 ? 0 : 1;
        section.slope[k] = j < 0 ? 0 : -problem.start[j];
        section.normal[k] = j < 0 ? 0 : region.coefficient[j];
        section.lower[k] = j < 0 ? 0 : region.lower[j];
        section.upper[k] = j < 0 ? 0 : region.upper[j];
        section.x[k] = j < 0 ? 0 : x[j];
      }
      if (section.minimise(region.limit[s], task_.unit) != Status::kConverged) continue;
      for (Index k = 0; k < width; ++k) x[members[k]] = static_cast<T>(section.x[k]);
    }
  }

  // The entry with the largest coefficient meets the section's equation.
  void spread_change(Index s, Values& x) const {
    const Region& region = task_.region;
    const auto begin = region.members.begin() + region.starts[s];
    const auto end = region.members.begin() + region.starts[s + 1];
    const auto largest = std::max_element(begin, end, [&](Index i, Index j) {
      return std::abs(region.coefficient[i]) < std::abs(region.coefficient[j]);
    });
    if (largest != end) x[*largest] = region.limit[s] / region.coefficient[*largest];
  }

  // A bound or kink takes as much of the reduced gradient as its sign allows.
  void write(const Point& point, Answer<T>& answer) const {
    const Region& region = task_.region;
    for (Index j = 0; j < region.size(); ++j) {
      const double x = point.x[j];
      answer.x[j] = static_cast<T>(x);
      const double taken =
          clip(-point.reduced[j], -region.falling(j, x, 0), region.rising(j, x, 0));
      answer.bound[j] = static_cast<T>(taken + 0.0);
    }
    std::copy(point.multipliers.begin(), point.multipliers.end(), answer.row);
    answer.value = static_cast<T>(point.value);
    answer.residual = static_cast<T>(point.residual);
  }

  static bool refuse(const Problem<T>& problem, Status status, Answer<T>& answer) {
    write_no_iterate(problem, status, answer);
    return false;
  }

  Threads& threads_;
  Task task_;
  std::unique_ptr<Model> model_;

  std::array<const void*, 4> source_{};
};

}  // namespace

template <class T>
bool suits(const Objective<T>& objective, const Domain<T>& domain) {
  const auto takes = [](const Group<T>& group) { return group.is_box() || group.is_section(); };
  if (!std::all_of(domain.groups.begin(), domain.groups.end(), takes)) return false;
  // The dense solver forms and factorises the whole Hessian. This one makes several passes over the
  // matrix, and has more work to do for each entry and for each problem.
  const auto order = static_cast<double>(domain.size + domain.rows);
  const auto rows = static_cast<double>(objective.squares ? objective.matrix.rows : 0);
  const double whole = order * order * (order + rows) / 6;
  return whole > 8 * static_cast<double>(objective.matrix.stored()) + 2000 * order + 1e6;
}

template <class T>
std::unique_ptr<Solver<T>> make_solver(Threads& threads) {
  return std::make_unique<Relay<T, Method<T>>>(threads);
}

template bool suits(const Objective<float>&, const Domain<float>&);
template bool suits(const Objective<double>&, const Domain<double>&);
template std::unique_ptr<Solver<float>> make_solver(Threads&);
template std::unique_ptr<Solver<double>> make_solver(Threads&);

}  // namespace jaxcd::large
