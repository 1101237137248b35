#include "sparse/search.h"
#include "sparse/tune.h"

namespace jaxcd::sparse {
namespace {

constexpr int kMaxRounds = 20;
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
  steps_ += faces_.settle(start, std::clamp(max_steps_, 1, kMaxRounds));
  return faces_.is_solved();
}

bool Search::is_ripe() const {
  const Interior& interior = *interior_;
  if (interior.sides() == 0) return true;
  if (interior.gap() > TUNE(AGAIN,1e-2) * tried_at_) return false;
  const double gap = std::min(interior.relative_gap(), interior.gap() * 1e4);
  const double changes = static_cast<double>(interior.changes());
  if (interior.infeasibility() > TUNE(RINF,1e-4)) return false;
  return gap < TUNE(G1,1e-12) || (gap < TUNE(G2,1e-4) && changes <= TUNE(CH,0.002) * static_cast<double>(interior.sides()));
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

// A limit of -2e-17 where 0 was meant can make the set empty, though only by rounding. Once a face has
// been solved in vain, limits that would be lost in a row of entries of middle size become 0.
bool Search::zero_negligible_limits() {
  if (best().empty()) return false;
  Reals sizes(best().begin(), best().begin() + model_.entries);
  Reals limits;
  for (Index k = 0; k < model_.first_square; ++k) {
    for (const double limit : {model_.costs[k].lower, model_.costs[k].kink}) {
      if (std::abs(limit) < kNoLimit) limits.push_back(limit);
    }
  }
  const double rounding = 16 * model_.epsilon * std::min(middle_size(sizes), 1e2 * middle_size(limits));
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
  if (!interior_ && !is_out_of_steps()) interior_.emplace(system_);
  for (int idle = 0; !ended_ && !is_out_of_steps() && idle < patience;) {
    ++steps_;
    ended_ = !interior_->step() || ++interior_steps_ >= kMaxInteriorSteps;
    const double merit = interior_->gap() + interior_->infeasibility();
    idle = merit < 0.8 * least_ ? 0 : idle + 1;
    if (idle == 0) least_ = merit;
    ended_ = ended_ || (interior_->sides() > 0 ? interior_->gap() < 1e-40 : attempts_ >= 2);
    if ((is_ripe() || ended_ || idle == patience) && try_guess()) return true;
  }
  return false;
}

bool Search::is_nearly_solved() const {
  const double largest_allowance = model_.is_single() ? 4 : 47;
  return tol_ < 0 && faces_.best_error() * largest_allowance * std::cbrt(model_.epsilon) <= 1;
}

// Huge terms can hide the error of a start from the test. The curvature along the way from the start
// to the minimiser cannot.
bool Search::prefer_start(const Reals& start, Reals& minimiser) const {
  const Index n = model_.entries;
  Reals way(model_.size(), 0.0);
  double terms = 0;
  double far = 0;
  for (Index j = 0; j < n; ++j) {
    way[j] = minimiser[j] - start[j];
    terms += std::abs(model_.diagonal[j]) * start[j] * start[j];
    far += model_.diagonal[j] * way[j] * way[j];
  }
  Reals product;
  model_.multiply(way, product);
  double curvature = 0;
  for (Index j = 0; j < n; ++j) curvature += way[j] * product[j];
  if (tol_ < 0 && std::abs(curvature) > model_.epsilon * (std::sqrt(model_.epsilon) * terms + 8 * far)) {
    return false;
  }
  Reals& v = way;
  v = minimiser;
  std::copy_n(start.begin(), n, v.begin());
  if (Optimality(model_, tol_).error(v) > 1) return false;
  minimiser.swap(v);
  return true;
}

}  // namespace jaxcd::sparse
