#include "sparse/search.h"

namespace jaxcd::sparse {
namespace {

constexpr int kMaxRounds = 30;
constexpr int kMaxInteriorSteps = 300;

// Of the values that are more than noise beside the largest.
double middle_size(Reals& values) {
  const double noise = 1e-12 * largest(values);
  for (double& value : values) value = std::abs(value);
  const auto is_noise = [&](double value) { return value <= noise; };
  values.erase(std::remove_if(values.begin(), values.end(), is_noise), values.end());
  return values.empty() ? 0 : median(values);
}

}  // namespace

// The first round is free if it only confirms the start, so it is taken even with no steps allowed.
bool Search::try_face_of(const Reals& start) {
  if (!faces_.take_face_of(start)) return false;
  steps_ += faces_.settle(start, std::clamp(max_steps_, 1, kMaxRounds), true);
  return faces_.is_solved();
}

bool Search::try_face(const std::vector<Piece>& face, const Reals& centre) {
  faces_.face = face;
  steps_ += faces_.settle(centre, kMaxRounds);
  return faces_.is_solved();
}

// A guess is worth a factorisation once it has nearly stopped changing, and after a wrong one, once
// the gap has fallen well below that.
bool Search::is_ripe() const {
  const Interior& interior = *interior_;
  if (interior.sides() == 0) return true;
  if (interior.gap() > 1e-2 * tried_at_ || interior.infeasibility() > 1e-4) return false;
  const double gap = std::min(interior.relative_gap(), interior.gap() * 1e4);
  const bool is_steady = 500 * interior.changes() <= interior.sides();
  return gap < (is_steady ? 1e-4 : 1e-12);
}

bool Search::try_guess() {
  tried_at_ = interior_->gap();
  ++attempts_;
  interior_->guess_face(faces_.face);
  steps_ += faces_.settle(interior_->point(), std::min(max_steps_ - steps_, kMaxRounds));
  if (!faces_.is_solved() && !is_out_of_steps() && zero_negligible_limits()) {
    interior_->guess_face(faces_.face);
    steps_ += faces_.settle(interior_->point(), std::min(max_steps_ - steps_, kMaxRounds));
  }
  return faces_.is_solved();
}

// A limit of -2e-17 where 0 was meant can make the set empty, though only by rounding. Once a face
// has been solved in vain, limits that would be lost in a row of entries of middle size become 0.
bool Search::zero_negligible_limits() {
  if (best().empty()) return false;
  Reals sizes(best().begin(), best().begin() + model_.entries);
  Reals limits;
  for (Index k = 0; k < model_.first_square; ++k) {
    for (const double limit : {model_.costs[k].lower, model_.costs[k].kink}) {
      if (std::abs(limit) < kNoLimit) limits.push_back(limit);
    }
  }
  const double rounding =
      16 * model_.epsilon * std::min(middle_size(sizes), 1e2 * middle_size(limits));
  bool changed = false;
  for (Index i = model_.entries; i < model_.first_square; ++i) {
    if (model_.diagonal[i] != 0) continue;
    double length = 0;
    for (Index p = model_.pattern.starts[i]; p < model_.pattern.starts[i + 1]; ++p) {
      length += std::abs(model_.values[p]);
    }
    Cost& cost = model_.costs[i];
    for (double* limit : {&cost.lower, &cost.kink, &cost.upper}) {
      if (*limit == 0 || std::abs(*limit) > rounding * length) continue;
      *limit = 0;
      changed = true;
    }
    cost = Cost::kinked(cost.lower, cost.kink, cost.upper, cost.below, cost.above);
  }
  return changed;
}

bool Search::run(int patience) {
  if (!interior_ && !is_out_of_steps()) interior_ = std::make_unique<Interior>(system_);
  for (int idle = 0; !ended_ && !is_out_of_steps() && idle < patience;) {
    ++steps_;
    ended_ = !interior_->step() || ++interior_steps_ >= kMaxInteriorSteps;
    const double merit = interior_->gap() + interior_->infeasibility();
    idle = merit < 0.9 * least_ ? 0 : idle + (interior_->has_run_away() ? 6 : 1);
    if (idle == 0) least_ = merit;
    ended_ = ended_ || (interior_->sides() > 0 ? interior_->gap() < 1e-40 : attempts_ >= 2);
    if ((is_ripe() || ended_ || idle >= patience) && try_guess()) return true;
  }
  return false;
}

bool Search::is_nearly_solved() const {
  const double largest_allowance = model_.is_single() ? 4 : 47;
  return tol_ < 0 && faces_.best_error() * largest_allowance * std::cbrt(model_.epsilon) <= 1;
}

// Huge terms can hide the error of a start from the test. The curvature along the way from the
// start to the minimiser cannot.
bool Search::confirms_start(const Reals& start, Reals& minimiser) {
  const Index n = model_.entries;
  const double epsilon = model_.epsilon;
  Reals way(model_.size(), 0.0);
  double terms = 0;
  for (Index j = 0; j < n; ++j) {
    way[j] = minimiser[j] - start[j];
    terms += model_.diagonal[j] * (std::sqrt(epsilon) * start[j] * start[j] + 8 * way[j] * way[j]);
  }
  Reals product;
  model_.multiply(way, product);
  double curvature = 0;
  for (Index j = 0; j < n; ++j) curvature += way[j] * product[j];
  const bool is_same = largest(way) <= std::max(1e3 * kEpsilon, 4 * epsilon) * largest(start);
  if (tol_ < 0 && !is_same && std::abs(curvature) > epsilon * std::abs(terms)) return false;
  Reals v = minimiser;
  std::copy_n(start.begin(), n, v.begin());
  Optimality optimality(model_, tol_);
  double error = optimality.error(v);
  if (error > 1 && is_same) {
    faces_.fit_multipliers(v);
    error = optimality.error(v);
  }
  if (error <= 1) minimiser.swap(v);
  return error <= 1 || is_same;
}

}  // namespace jaxcd::sparse
