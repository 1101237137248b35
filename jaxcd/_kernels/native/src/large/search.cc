#include "large/search.h"

#include "large/ray.h"

namespace jaxcd::large {
namespace {

constexpr int kPatience = 8;      // rounds without progress
constexpr double kLongSums = 64;  // roundings that pass if a thorough round can do no better
constexpr double kMostEffort = 2e5;

}  // namespace

Search::Search(const Task& task, Threads& threads, bool seeks_rays)
    : task_(task), threads_(threads), point_(task), set_(task), descent_(threads) {
  problem_.unit = task.unit;
  problem_.flat = seeks_rays ? std::max(1e-10, 8 * task.unit) : -1;
}

Status Search::run(Values start) {
  point_.x = std::move(start);
  if (!point_.evaluate(false)) return Status::kNonfinite;
  const Status status = confirm_start() ? Status::kConverged : take_rounds();
  const bool doubtful = status == Status::kConverged && task_.tol < 0 && point_.hides_error();
  return doubtful ? Status::kStalled : status;
}

bool Search::is_at_rounding() const { return point_.worst <= kLongSums && !point_.hides_error(); }

bool Search::passes(double roundings) const {
  return task_.tol < 0 ? point_.worst <= roundings : point_.residual <= task_.tol;
}

// The misfit of a minimiser of squares must be refined before it passes. If the gradient is small
// enough for that to be the only fault, rounds are taken, and the start is tried with their misfit.
bool Search::confirm_start() {
  if (passes(task_.passing())) return true;
  if (!task_.model->squares || task_.tol >= 0) return false;
  double rounding = 0;
  for (const double terms : point_.row_terms) rounding += terms * terms;
  if (point_.distance > task_.passing() * task_.unit * std::sqrt(rounding)) return false;

  const Values start = point_.x;
  for (int round = 0; round < 3 && !passes(task_.passing()); ++round) {
    take_round();
    if (!point_.evaluate(true)) break;
  }
  point_.x = start;
  point_.evaluate(true);
  if (passes(task_.passing())) return true;
  point_.evaluate(false);
  snaps_ = 0;
  return false;
}

Status Search::take_rounds() {
  double nearest = point_.distance;
  const double first_value = point_.value;
  int labour = 0;  // a score of the rounds that were long, or gained little
  for (int idle = 0; idle < kPatience;) {
    if (steps_ >= task_.max_steps) return Status::kMaxSteps;
    const double distance = point_.distance;
    const double value = point_.value;
    const double value_terms = point_.value_terms;
    const Outcome outcome = take_round();
    ++steps_;
    if (outcome == Outcome::kRay) {
      step_.assign(task_.region.size(), 0);
      for (Index a = 0; a < problem_.size(); ++a) step_[set_.entries[a]] = problem_.ray[a];
      if (leads_to_ray(task_, point_.scale, step_, threads_)) {
        point_.x = previous_;
        return Status::kUnbounded;
      }
      problem_.flat = ++false_rays_ < 3 ? 1e-3 * problem_.flat : -1;
    }
    const bool finite = point_.evaluate(thorough_ && task_.tol < 0);
    const double rounding = task_.unit * (value_terms + point_.value_terms);
    if (!finite || point_.value > value + 1e3 * rounding) {
      point_.x = previous_;
      point_.evaluate(false);
      return Status::kStalled;
    }
    const bool progress = point_.value < value - rounding || point_.distance < nearest / 2;
    nearest =
        point_.value < value - rounding ? point_.distance : std::min(nearest, point_.distance);
    idle = progress ? 0 : idle + 1;
    if (passes(thorough_ && idle > 1 ? kLongSums : task_.passing())) return Status::kConverged;
    const bool paused = outcome == Outcome::kPaused;
    if (paused) effort_ = std::min(2 * effort_, kMostEffort);
    if (paused && !descent_.has_factor()) labour += kPatience / 2;
    // Near an exact fit of dependent columns, a factor can trade one face for another without end.
    const bool fits = std::abs(point_.value) < task_.unit * first_value;
    if (paused && descent_.has_factor() && fits) labour += kPatience;
    if (!paused && thorough_ && set_.violators == 0 && point_.distance > distance / 100) ++labour;
    if (outcome == Outcome::kStuck) labour += kPatience / 2;
    if (labour >= (task_.may_yield ? 1 : 4) * kPatience) break;
  }
  return Status::kStalled;
}

Outcome Search::take_round() {
  set_.choose(point_, descent_.has_table());
  pose_subproblem();
  const double horizon = choose_goals();

  const double pass = task_.model->stored + 4 * kEntryCost * static_cast<double>(length(point_.x));
  problem_.work += pass;
  const double limit = problem_.work + effort_ * (pass + 1e5);
  const Outcome outcome = descent_.run(problem_, set_.kept, set_.before, horizon, limit);
  set_.review(problem_.step);
  take_step();
  return outcome;
}

// While the working set is changing, a round ends at a share of the present distance. Returns the
// logarithm of how far that is above the final goals.
double Search::choose_goals() {
  double share = 8 * set_.violators > set_.free + 64 ? 0.01 : 0;
  if (!set_.has_every_violator) share = 0.1;
  double excess = std::min(point_.worst / task_.aim(), 1 / task_.unit);
  if (task_.tol > 0) excess = std::min(excess, point_.residual / task_.tol);
  // In a section, another multiplier may meet such goals without any move. They are then lowered.
  for (;; share /= 16) {
    thorough_ = !(share * excess > 50);
    const double distance = thorough_ ? 0 : share * point_.distance;
    for (Index a = 0; a < problem_.size(); ++a) {
      const Index j = set_.entries[a];
      const double last = larger(task_.aim() * task_.unit * point_.terms[j], task_.tol / 2);
      problem_.goal[a] = larger(last, distance * point_.scale[j]);
    }
    if (thorough_) return 0;
    if (task_.region.sections() == 0 || problem_.measure().excess > 2)
      return std::log(share * excess);
  }
}

void Search::pose_subproblem() {
  const Region& whole = task_.region;
  Region& part = problem_.region;
  const Index size = length(set_.entries);
  part.reset(size);
  problem_.step.assign(size, 0);
  for (Values* values :
       {&problem_.gradient, &problem_.diagonal, &problem_.scale, &problem_.goal, &problem_.noise}) {
    values->resize(size);
  }
  problem_.largest_floor = 1e-4 * point_.distance;
  Indices place(whole.sections() > 0 ? whole.size() : 0, -1);
  for (std::int32_t a = 0; a < size; ++a) {
    const Index j = set_.entries[a];
    const double x = point_.x[j];
    part.lower[a] = whole.lower[j] - x;
    part.upper[a] = whole.upper[j] - x;
    part.kink[a] = whole.kink[j] - x;
    part.weight[a] = whole.weight[j];
    // The reduced gradient is as good on a section, and keeps more digits of what matters.
    problem_.gradient[a] = point_.reduced[j];
    problem_.diagonal[a] = task_.model->diagonal[j];
    problem_.scale[a] = point_.scale[j];
    problem_.noise[a] = point_.tolerance(j) / 2;
    if (whole.section[j] >= 0) place[j] = a;
  }
  for (Index s = 0; s < whole.sections(); ++s) {
    for (Index k = whole.starts[s]; k < whole.starts[s + 1]; ++k) {
      const Index j = whole.members[k];
      if (place[j] >= 0) part.add_member(place[j], whole.coefficient[j]);
    }
    part.close_section(0);
  }
  problem_.hessian = problem_.exact = &task_.model->restrict_to(set_.entries);
}

// An entry that ends on a bound or a kink of the subproblem takes the exact value of the original.
void Search::take_step() {
  const Region& whole = task_.region;
  const Region& part = problem_.region;
  Values& x = point_.x;
  previous_ = x;
  step_.assign(whole.size(), 0);
  for (Index a = 0; a < problem_.size(); ++a) {
    const Index j = set_.entries[a];
    const double step = step_[j] = problem_.step[a];
    x[j] = clip(x[j] + step, whole.lower[j], whole.upper[j]);
    if (step == 0) continue;
    if (step == part.kink[a] && part.weight[a] > 0) x[j] = whole.kink[j];
    if (step == part.lower[a]) x[j] = whole.lower[j];
    if (step == part.upper[a]) x[j] = whole.upper[j];
  }
  if (thorough_ && task_.tol < 0) point_.refine(step_);
  if (thorough_ && snaps_ < 3 && snap()) ++snaps_;
  for (Index s = 0; s < whole.sections(); ++s) whole.restore(s, 2 * task_.unit, x.data());
  if (!task_.is_single()) return;
  for (double& value : x) value = static_cast<float>(value);
}

// An entry that should be 0, or on a bound with a multiplier of 0, ends within rounding of it. It
// is put there. The next test decides whether that was right, so this is tried only a few times.
bool Search::snap() {
  const Region& region = task_.region;
  Values& x = point_.x;
  double largest = 0;
  for (const Index j : set_.entries) {
    if (task_.model->diagonal[j] == 0) continue;
    largest = std::max(largest, point_.scale[j] * std::max(std::abs(x[j]), std::abs(step_[j])));
  }
  bool snapped = false;
  for (const Index j : set_.entries) {
    if (step_[j] == 0 || task_.model->diagonal[j] == 0 || !region.is_free(j, x[j])) continue;
    const double reach = task_.passing() * task_.unit * largest / point_.scale[j];
    double nearest = kInfinity;
    for (const double end : {region.lower[j], region.upper[j], region.kink[j]}) {
      const bool inside = region.lower[j] <= end && end <= region.upper[j];
      if (inside && std::abs(end - x[j]) < std::abs(nearest - x[j])) nearest = end;
    }
    if (nearest == x[j] || std::abs(nearest - x[j]) > reach) continue;
    x[j] = nearest;
    snapped = true;
  }
  return snapped;
}

}  // namespace jaxcd::large
