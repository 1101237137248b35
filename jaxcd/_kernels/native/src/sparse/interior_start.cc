// The sides of the interior-point method, and its first point.
#include "sparse/interior.h"

namespace jaxcd::sparse {

Interior::Interior(System& system) : system_(system), model_(system.model()) {
  list_sides();
  for (Reals* array : {&gap_residual_, &stiffness_, &pull_}) array->resize(sides_);
  for (Reals* array : {&s_, &z_, &ds_, &dz_, &inverse_s_, &inverse_z_, &aim_})
    array->resize(pairs_);
  for (Reals* array : {&v_, &dv_, &right_, &residual_, &item_stiffness_, &item_pull_, &d_value_}) {
    array->resize(model_.size());
  }
  tight_.resize(pairs_);
  place_pairs(relax_springs());
  measure();
  first_mu_ = mu_;
  first_sizes_[0] += sizes_[0];
  first_sizes_[1] += sizes_[1];
}

void Interior::list_sides() {
  const auto add = [&](Index k, double sign, double limit) {
    owner_.push_back(static_cast<std::int32_t>(k));
    sign_.push_back(sign);
    limit_.push_back(limit);
  };
  for (Index k = 0; k < model_.size(); ++k) {
    if (model_.costs[k].has_kink()) add(k, 1, model_.costs[k].kink);
  }
  kinks_ = static_cast<Index>(owner_.size());
  for (Index k = 0; k < model_.size(); ++k) {
    const Cost& cost = model_.costs[k];
    if (!cost.is_fixed() && cost.lower > -kInfinity) add(k, -1, cost.lower);
  }
  for (Index k = 0; k < model_.size(); ++k) {
    const Cost& cost = model_.costs[k];
    if (!cost.is_fixed() && cost.upper < kInfinity) add(k, 1, cost.upper);
  }
  sides_ = static_cast<Index>(owner_.size());
  pairs_ = sides_ + kinks_;
}

// Tie each item with limits by a unit spring to its allowed value nearest 0, and minimise. Returns
// the longest stretch, which is a size for both slacks and multipliers.
double Interior::relax_springs() {
  const Index n = model_.entries;
  Reals& extra = system_.extra();
  Reals anchor(model_.size());
  for (Index k = 0; k < model_.size(); ++k) {
    const Cost& cost = model_.costs[k];
    const bool limited = cost.lower > -kInfinity || cost.kink < kInfinity;
    anchor[k] = Interval{cost.lower, k < n ? cost.upper : cost.kink}.clip(0);
    const bool held = k < n ? cost.is_fixed() : !limited;
    extra[k] = held ? kInfinity : limited && !cost.is_fixed() ? 1 : 0;
    v_[k] = k < n ? anchor[k] : Interval{cost.below, cost.above}.clip(0);
  }
  model_.multiply(v_, product_);
  for (Index k = 0; k < model_.size(); ++k) {
    const Cost& cost = model_.costs[k];
    const double target = k < n ? -Interval{cost.below, cost.above}.clip(0) : anchor[k];
    dv_[k] = target - product_[k] - model_.q[k];
  }
  system_.factor(Reals(model_.size(), 1e-6));
  system_.solve(dv_);
  for (Index k = 0; k < model_.size(); ++k) v_[k] += dv_[k];
  model_.multiply(v_, product_);
  double stretch = 1e-6 * largest(v_);
  for (const Index k : owner_) stretch = std::max(stretch, std::abs(value_of(k) - anchor[k]));
  return stretch > kTiny ? stretch : 1;
}

// Each slack gets the room that the sides have in the geometric mean, not counting those so far off
// that they probably stand for infinity. A far side gets a small multiplier, so that the products
// are alike. Multipliers that start too large cost a step, and too small ones many.
void Interior::place_pairs(double stretch) {
  constexpr double kFarLog = 24;
  const Index n = model_.entries;
  double logs = 0;
  for (Index a = 0; a < sides_; ++a) {
    s_[a] = sign_[a] * (limit_[a] - value_of(owner_[a]));
    const double log = rough_log(1 + std::max(s_[a], 0.0) / stretch);
    logs += log < kFarLog ? log : 0;
  }
  const double room = stretch * std::exp2(logs / static_cast<double>(sides_ + 1));
  first_sizes_[0] = room;
  first_sizes_[1] = stretch;
  for (Index a = 0; a < sides_; ++a) {
    const double slack = s_[a];
    s_[a] = std::max(slack, 0.0) + room;
    z_[a] = 10 * stretch * std::min(1.0, 3 * room / s_[a]);
    if (a >= kinks_) continue;
    const Cost& cost = model_.costs[owner_[a]];
    const double price = cost.above - cost.below;
    const double product = s_[a] * z_[a];
    z_[a] = owner_[a] < n ? price / 2 : std::min(z_[a], price / 2);
    s_[a] = std::max(s_[a], product / z_[a]);
    z_[sides_ + a] = price - z_[a];
    s_[sides_ + a] = std::max(product / z_[sides_ + a], owner_[a] < n ? s_[a] - slack : 0);
  }
  for (const Index k : owner_) {
    if (k >= n) v_[k] = model_.costs[k].below;
  }
  for (Index a = 0; a < sides_; ++a) {
    if (owner_[a] >= n) v_[owner_[a]] += sign_[a] * z_[a];
  }
  model_.multiply(v_, product_, terms_);
}

}  // namespace jaxcd::sparse
