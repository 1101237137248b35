#include "large/descent.h"

namespace jaxcd::large {
namespace {

constexpr double kTrust = 4;  // how many times the work so far an investment may cost

double iteration_cost(const Subproblem& problem, Index free) {
  return problem.hessian->costs().product(problem.size(), free) +
         kEntryCost * static_cast<double>(2 * free + problem.size());
}

// The work of adding an entry to a factorised face or removing one, and of the iteration after.
double update_cost(const Subproblem& problem, Index free, Index size) {
  return iteration_cost(problem, free) + 2 * static_cast<double>(size * size);
}

// The dimension of a face with this many free entries, if each section has one.
Index dimension(const Subproblem& problem, Index free) {
  const Indices& starts = problem.region.starts;
  for (Index s = 0; s + 1 < length(starts); ++s) free -= starts[s + 1] > starts[s] ? 1 : 0;
  return std::max<Index>(free, 0);
}

}  // namespace

Outcome Descent::run(Subproblem& problem, const Indices& kept, Index before, double horizon,
                     double limit) {
  horizon_ = horizon;
  place_.assign(before, -1);
  for (std::int32_t j = 0; j < length(kept); ++j) place_[kept[j]] = j;
  factor_.renumber(place_);
  if (has_table()) consider_table(problem, problem.measure(), kept);
  if (problem.hessian == problem.exact) table_.clear();
  if (factored_ && !keeps_factor(problem)) {
    factored_ = false;
    iterated_ = 0;
  }
  if (!relaxation_ && Relaxation::suits(problem)) relaxation_.emplace(problem, threads_);
  return iterate(problem, limit);
}

Outcome Descent::iterate(Subproblem& problem, double limit) {
  const double start = problem.work;
  Subproblem::Distance distance = problem.measure();
  for (int failures = 0; failures < 3;) {
    if (distance.is_met()) return Outcome::kMet;
    if (problem.work >= limit) return Outcome::kPaused;
    if (!factored_) {
      const double begun = problem.work;
      burst_ = sweep(problem, distance);
      burst_work_ = problem.work - begun;
      iterated_ += burst_work_;
      if (burst_.found_ray) return Outcome::kRay;
      const double former = distance.largest();
      distance = problem.measure();
      if (distance.is_met()) return Outcome::kMet;
      if (distance.largest() == former) ++failures;
      if (!has_table()) consider_table(problem, distance, {});
      factored_ = factor_pays(problem, distance);
      const bool settled = 50 * burst_.changes <= distance.free;
      if (!factored_ && !(burst_.slow && settled)) continue;
    }
    // Turns double in length, so that few are cut short.
    const double begun = problem.work;
    const double turn = std::max(begun - start, 50 * iteration_cost(problem, distance.free));
    const Outcome outcome =
        face_.run(problem, factored_ ? &factor_ : nullptr, std::min(limit, begun + turn));
    if (outcome == Outcome::kRay || outcome == Outcome::kMet) return outcome;
    if (!factored_) iterated_ += problem.work - begun;
    if (outcome == Outcome::kStuck) {
      ++failures;
      factored_ = false;
    }
    distance = problem.measure();
    if (factored_ && !has_table()) consider_table(problem, distance, {});
  }
  return Outcome::kStuck;
}

Burst Descent::sweep(Subproblem& problem, const Subproblem::Distance& distance) {
  if (relaxation_) return relaxation_->run(problem, distance);
  const bool known = burst_.rate > 0 && !burst_.slow;
  return sweeps_.run(problem, distance.largest(), known ? 8 : 4);
}

// If a sweep multiplies the error by 1 - h, an iteration of conjugate gradients multiplies it by
// about 1 - sqrt(h), and is no dearer.
double Descent::iterations_left(const Subproblem::Distance& distance) const {
  const double digits = std::log(clip(distance.excess, 1, 1 / kRounding)) + horizon_;
  const double speed = -std::log(clip(burst_.rate, 1e-3, 1 - 1e-6));
  return digits /
         (relaxation_ && !burst_.slow ? 8 * speed : std::max(1.5 * speed, std::sqrt(speed)));
}

void Descent::consider_table(Subproblem& problem, const Subproblem::Distance& distance,
                             const Indices& kept) {
  const Costs costs = problem.exact->costs();
  const auto size = static_cast<double>(problem.size());
  const auto old = static_cast<double>(kept.size());
  const double cost = (costs.pair + (size * size > 1e6 ? 24 : 8)) * (size * size - old * old) / 2;
  const double column = streamed(size, size);
  const double saving =
      costs.product(problem.size(), distance.free) - column * static_cast<double>(distance.free);
  const double gain = factored_ ? 2 * problem.work : saving * iterations_left(distance);
  if (1.5 * column > costs.column || cost > std::min(gain, kTrust * problem.work)) return;
  table_.build(*problem.exact, kept, problem.size());
  problem.hessian = &table_;
  problem.work += cost;
}

// A new round goes on with the factor, unless sweeps would release its violators more cheaply.
bool Descent::keeps_factor(Subproblem& problem) const {
  const Index free = problem.measure().free;
  Index violators = 0;
  for (Index j = 0; j < problem.size(); ++j) {
    const double violation = problem.region.violation(j, 0, problem.reduced[j]);
    violators += !problem.region.is_free(j, 0) && violation > problem.allowed(j) ? 1 : 0;
  }
  const double updates =
      static_cast<double>(violators) * update_cost(problem, free, dimension(problem, free));
  const double sweep = iteration_cost(problem, free + violators);
  return updates * (1 - clip(burst_.rate, 0, 0.99)) < 4 * sweep;
}

// Besides the factorisation, each entry that has yet to leave the face takes an update. On a face
// wider than the Hessian's rank, that is all of the surplus. So sweeps go on for as long as they
// change the face more cheaply.
bool Descent::factor_pays(const Subproblem& problem, const Subproblem::Distance& distance) const {
  const Costs costs = problem.hessian->costs();
  const Index size = dimension(problem, distance.free);
  const double iteration = iteration_cost(problem, distance.free);
  const Index updates = 2 + std::max<Index>(0, size - costs.rank) + burst_.changes;
  const double update = update_cost(problem, distance.free, size);
  const double cost = factor_.cost(costs, size) + static_cast<double>(updates) * update;
  const double left = iteration * iterations_left(distance);
  if (cost < iterated_ && cost < 4 * left) return true;
  const bool settled = static_cast<double>(burst_.changes) * update < burst_work_;
  return settled && cost < left && cost < kTrust * problem.work;
}

}  // namespace jaxcd::large
