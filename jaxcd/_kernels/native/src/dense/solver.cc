#include "dense/solver.h"

#include "core/widen.h"
#include "dense/engine.h"
#include "dense/reader.h"
#include "dense/refine.h"
#include "dense/shelf.h"

namespace jaxcd::dense {
namespace {

// max |x - prox(x - residual)|, written so that a large x does not swallow a small residual.
double residual_of(const Point& point) {
  const Model& model = point.model;
  const AllPieces& all = model.pieces;
  Pack largest{};
  for (Index j = 0; j < model.width; j += kPack) {
    const Pack x = load(point.value + j), force = -load(point.residual + j);
    const Pack move = simd::min(force - load(all.left + j),
                                simd::max(force - load(all.right + j), load(all.kink + j) - x));
    const Pack kept = simd::max(load(all.lower + j) - x, simd::min(load(all.upper + j) - x, move));
    largest = simd::max(largest, simd::abs(kept));
  }
  return simd::largest(largest);
}

// Whether x is so large that all limits of the rows are near its rounding.
bool is_far_out(const Point& point) {
  const Model& model = point.model;
  if (model.height == 0) return false;
  Pack limits{}, terms{};
  for (Index i = model.width; i < model.count; i += kPack) {
    const Pack scale = load(model.inverse_length + i);
    for (const double* limit : {model.pieces.lower, model.pieces.upper}) {
      const Pack size = simd::abs(load(limit + i));
      limits = simd::max(limits, size < kInfinity ? size * scale : Pack{});
    }
    terms = simd::max(terms, load(point.terms + i) * scale);
  }
  // Where curvature holds x in place, limits below one rounding are taken for zeros.
  const double largest = simd::largest(limits), rounding = model.eps * simd::largest(terms);
  return largest < 4096 * rounding && largest > (point.energy > 0 ? rounding : 0);
}

// Whether, in the units that the Hessian sets, some row has an entry that the others would drown.
bool is_lopsided(const Model& model) {
  for (Index i = model.width; i < model.end(); ++i) {
    for (Index j = 0; j < model.size; ++j) {
      const double share = std::abs(model.row(i)[j]) * model.length[j] * model.inverse_length[i];
      if (share > 0 && share < 1e-10) return true;
    }
  }
  return false;
}

// What a search for a feasible point minimises: the distance from the start, the distance from 0 in
// equilibrated units, or nothing, which leaves the rows to set the units.
enum class Nearest : std::int8_t { kToStart, kToOrigin, kAny };

template <class T>
class Workspace {
 public:
  void forget_addresses() { reader_.forget_addresses(); }

  void minimise(const Problem<T>& problem, Answer<T>& answer) {
    Status status = find_minimiser(problem);
    if (status == Status::kInfeasible && is_lopsided(model_) &&
        find_nearest(problem, Nearest::kAny, answer) == Status::kConverged) {
      simd::widen_all(answer.x, model_.size, start_);
      status = engine_->minimise(start_);
      if (status == Status::kInfeasible) return write_no_iterate(problem, Status::kStalled, answer);
    }
    if (status == Status::kNonfinite || status == Status::kInfeasible) {
      return write_no_iterate(problem, status, answer);
    }
    answer.status = status;
    answer.steps = 1;
    // Far out, where rays are found too, rounding could hide that the set is empty.
    if (status == Status::kConverged && is_far_out(engine_->point) &&
        find_nearest(problem, Nearest::kToOrigin, answer) == Status::kInfeasible) {
      return write_no_iterate(problem, Status::kInfeasible, answer);
    }
    if (problem.max_steps == 0 || status == Status::kUnbounded) {
      const Nearest goal = problem.max_steps == 0 ? Nearest::kToStart : Nearest::kToOrigin;
      const Status found = find_nearest(problem, goal, answer);
      if (found != Status::kConverged) return write_no_iterate(problem, found, answer);
      simd::widen_all(answer.x, model_.size, start_);
      if (problem.max_steps == 0) {
        answer.steps = 0;
        answer.status = Status::kMaxSteps;
      }
    }
    if (status == Status::kConverged && try_start(problem.tol)) {
      answer.status = Status::kConverged;
      answer.steps = 0;
    } else if (problem.max_steps == 0 || status == Status::kUnbounded) {
      move_to(start_);
      engine_->point.balance_entries();
    } else if (problem.tol >= 0) {
      answer.status = meets(problem.tol) ? Status::kConverged : Status::kStalled;
    }
    if (!report(problem, answer)) write_no_iterate(problem, Status::kNonfinite, answer);
  }

  bool solve_on_face(const FaceSystem<T>& system, T* dx, T* drow) {
    if (!reader_.read_matrices(system.objective, system.domain, model_)) return false;
    if (!engine_) engine_.emplace(model_);
    Point& point = engine_->point;
    const Index width = model_.width;
    bool loaded = false, valid = true;
    const auto set = [&](Index i, bool held, double at) {
      point.floor[i] = held ? at : -kInfinity;
      point.ceiling[i] = held ? at : kInfinity;
      point.least[i] = held ? -kInfinity : 0;
      point.most[i] = held ? kInfinity : 0;
    };
    clear(point.value, model_.count);
    clear(point.dual, model_.count);
    for (Index j = 0; j < model_.size; ++j) {
      set(j, !system.free[j], 0);
      model_.linear[j] = system.free[j] ? -system.force[j] : 0;
      loaded |= model_.linear[j] != 0;
    }
    for (Index i = 0; i < model_.height; ++i) {
      const double change = system.active[i] ? system.change[i] : 0;
      set(width + i, system.active[i], change);
      loaded |= change != 0;
      valid &= std::isfinite(change);
    }
    if (model_.squares) copy(model_.linear, model_.q, width);
    model_.shift = read_where(system.shift, system.free, model_.size, shift_, valid);
    model_.softness = read_where(system.softness, system.active, model_.height, softness_, valid);
    if (loaded && !(valid && all_finite(model_.linear, width) && engine_->solve_on_face())) {
      return false;
    }
    return write(point.value, model_.size, dx) && write(point.dual + width, model_.height, drow);
  }

 private:
  // Null if there are no values, or only zeros.
  static const double* read_where(const T* values, const bool* wanted, Index count,
                                  Array<double>& to, bool& valid) {
    if (values == nullptr) return nullptr;
    to.assign(padded(count), 0);
    bool any = false;
    for (Index k = 0; k < count; ++k) {
      to[k] = wanted[k] ? values[k] : 0;
      valid &= to[k] >= 0 && to[k] < kInfinity;
      any |= to[k] != 0;
    }
    return any ? +to : nullptr;
  }

  // False if a value is not finite in the data's precision.
  static bool write(const double* from, Index count, T* to) {
    T poison = 0;
#pragma omp simd reduction(+ : poison)
    for (Index k = 0; k < count; ++k) {
      to[k] = static_cast<T>(from[k]) + 0;
      poison += to[k] * 0;
    }
    return poison == 0;
  }

  Status find_minimiser(const Problem<T>& problem) {
    model_.shift = model_.softness = nullptr;
    if (!reader_.read_matrices(problem.objective, problem.domain, model_)) {
      return Status::kNonfinite;
    }
    start_.reserve(2 * model_.width);
    simd::widen_all(problem.start, model_.size, start_);
    if (!all_finite(start_, model_.width) || std::isnan(problem.tol)) return Status::kNonfinite;
    const Status status = reader_.read_vectors(problem.objective, problem.domain, model_);
    if (status != Status::kConverged) return status;
    if (!engine_) engine_.emplace(model_);
    return engine_->minimise(start_);
  }

  // Put a feasible point in `answer.x`.
  Status find_nearest(const Problem<T>& problem, Nearest goal, const Answer<T>& answer) const {
    std::vector<T> diagonal(model_.size, 1), q(model_.size, 0), price(model_.height);
    for (Index j = 0; j < model_.size; ++j) {
      const auto square = static_cast<T>(model_.unit[j] * model_.unit[j]);
      if (goal == Nearest::kToOrigin && std::isnormal(square)) diagonal[j] = square;
      if (goal == Nearest::kAny) diagonal[j] = 0;
      if (goal == Nearest::kToStart) q[j] = -problem.start[j];
    }
    Problem<T> nearest = problem;
    nearest.objective = {
        false, {Layout::kDiagonal, model_.size, model_.size, diagonal.data()}, q.data()};
    nearest.domain.weight = nullptr;
    if (problem.domain.price != nullptr) {
      for (Index i = 0; i < model_.height; ++i) {
        price[i] = std::isinf(problem.domain.price[i]) ? problem.domain.price[i] : 0;
      }
      nearest.domain.price = price.data();
    }
    Workspace inner;
    const Status status = inner.find_minimiser(nearest);
    if (status != Status::kConverged)
      return status == Status::kUnbounded ? Status::kStalled : status;
    if (goal == Nearest::kToStart) inner.try_start(-1);
    write(inner.engine_->point.value, model_.size, answer.x);
    return status;
  }

  void move_to(const double* x) {
    copy(x, engine_->point.value, model_.width);
    engine_->point.evaluate(true);
  }

  // Whether the answer, once rounded, is feasible and has a residual within `tol`.
  bool meets(double tol) {
    Point& point = engine_->point;
    if constexpr (!std::is_same_v<T, double>) {
      for (Index j = 0; j < model_.width; ++j) point.value[j] = static_cast<T>(point.value[j]);
      point.evaluate(true);
    }
    return point.is_feasible(kRoundings * model_.eps) && residual_of(point) <= tol;
  }

  // Move to the start if it is as good as the minimiser found: within `tol`, or else both optimal
  // and so near that large terms cannot be hiding an error.
  bool try_start(double tol) {
    Point& point = engine_->point;
    const Index width = model_.width;
    double* found = start_ + width;
    const double tolerance = kRoundings * model_.eps;
    const double near = std::min(1024 * model_.eps, 16 * model_.eps + 1e-12);
    MaskOf<Pack> unfit{};
    for (Index j = 0; j < width; j += kPack) {
      const Pack start = load(start_ + j), x = load(point.value + j);
      unfit |= (start < load(point.floor + j)) | (start > load(point.ceiling + j));
      store(found + j, start - x);
    }
    if (simd::any(unfit)) return false;
    if (tol < 0 &&
        max_norm(found, model_.unit, width) > near * max_norm(start_, model_.unit, width)) {
      return false;
    }
    copy(point.value, found, width);
    move_to(start_);
    if (point.is_feasible(tolerance) &&
        (tol < 0 ? point.is_stationary(tolerance) : residual_of(point) <= tol)) {
      return true;
    }
    move_to(found);
    return false;
  }

  bool report(const Problem<T>& problem, Answer<T>& answer) const {
    const Point& point = engine_->point;
    const Domain<T>& domain = problem.domain;
    double value = point.objective();
    for (Index j = 0; domain.weight != nullptr && j < model_.size; ++j) {
      const double kink = domain.kink == nullptr ? 0 : domain.kink[j];
      value += domain.weight[j] * std::abs(point.value[j] - kink);
    }
    for (Index i = 0; domain.price != nullptr && i < model_.height; ++i) {
      const Index row = model_.width + i;
      const double excess = point.value[row] - domain.hi[i];
      // A row held on its limit is off by rounding, which a high price would magnify.
      const bool tight = point.floor[row] <= domain.hi[i] && point.ceiling[row] <= domain.hi[i] &&
                         excess <= kRoundings * model_.eps * 2 * point.terms[row];
      if (excess > 0 && !tight && std::isfinite(domain.price[i])) value += domain.price[i] * excess;
    }
    answer.value = static_cast<T>(value);
    answer.residual = static_cast<T>(residual_of(point));
    return write(point.value, model_.size, answer.x) &&
           write(point.dual, model_.size, answer.bound) &&
           write(point.dual + model_.width, model_.height, answer.row);
  }

  Model model_;
  Reader<T> reader_;
  std::optional<Engine> engine_;
  Array<double> start_, shift_, softness_;
};

// Borrows a workspace from the shelf for the length of a call.
template <class T>
class DenseSolver final : public Solver<T> {
 public:
  void minimise(const Problem<T>& problem, Answer<T>& answer) override {
    borrowed(minimiser_, problem.objective, problem.domain).minimise(problem, answer);
  }

  bool solve_on_face(const FaceSystem<T>& system, T* dx, T* drow) override {
    return borrowed(face_, system.objective, system.domain).solve_on_face(system, dx, drow);
  }

 private:
  using Loan = typename Shelf<Workspace<T>>::Loan;

  Workspace<T>& borrowed(Loan& loan, const Objective<T>& objective, const Domain<T>& domain) {
    if (loan.item) return *loan.item;
    const Matrix<T>& matrix = objective.matrix;
    std::vector<Index> shape;
    shape.reserve(6 + 4 * domain.groups.size());
    shape.insert(shape.end(), {&loan == &face_, objective.squares, matrix.rows,
                               static_cast<Index>(matrix.layout), domain.weight != nullptr,
                               domain.price != nullptr});
    for (const Group<T>& group : domain.groups) {
      shape.insert(shape.end(), {group.count, group.width, group.height, group.is_sparse()});
    }
    const Index order = domain.size + domain.rows;
    const bool small = order + matrix.rows <= kMostKept / order;
    Shelf<Workspace<T>>::lend(std::move(shape), small, loan);
    loan.item->forget_addresses();
    return *loan.item;
  }

  // Bounds the tables of a workspace that is kept, and so its memory to a few megabytes.
  static constexpr Index kMostKept = 1 << 17;
  Loan minimiser_, face_;
};

}  // namespace

template <class T>
std::unique_ptr<Solver<T>> make_solver(Threads& /*threads*/) {
  return std::make_unique<DenseSolver<T>>();
}

template std::unique_ptr<Solver<float>> make_solver(Threads&);
template std::unique_ptr<Solver<double>> make_solver(Threads&);

}  // namespace jaxcd::dense
