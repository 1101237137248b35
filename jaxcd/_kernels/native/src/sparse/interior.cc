// Newton's equations for a side, with r its residual and `aim` the wanted change of each product,
// are
//
//   sign dvalue + ds - dt = -r,     z ds + s dz = aim_s,     u dt - t dz = aim_t.
//
// So dz = stiffness (sign dvalue + pull), with 1 / stiffness = s / z + t / u and
// pull = r + aim_s / z - aim_t / u. Summed over its sides, an item's multiplier changes by
// W dvalue + g. An entry then adds W to the diagonal of K, and a row subtracts 1 / W.
#include "sparse/interior.h"

namespace jaxcd::sparse {
namespace {

// Rows of single precision can disagree by its rounding, so they get more.
constexpr Regularisation kShares{1e-10, 1e-11, 1e-14};
constexpr Regularisation kSingleShares{1e-10, 1e-7, 1e-14};

constexpr double kTether = 1e-3;
constexpr double kMostCentring = 0.3;
constexpr double kCostlyFactor = 5;  // in solves; from here on, more correctors pay

}  // namespace

// `residual_` is what an entry's gradient or an equation lacks. A row with sides has none: its
// multiplier is their sum.
void Interior::measure() {
  const Index n = model_.entries;
  for (Index j = 0; j < n; ++j) {
    const Cost& cost = model_.costs[j];
    residual_[j] = -product_[j] - model_.q[j] - cost.below;
  }
  double side_error = 0;
  for (Index a = 0; a < sides_; ++a) {
    const Index k = owner_[a];
    residual_[k] -= sign_[a] * z_[a];
    gap_residual_[a] =
        sign_[a] * (value_of(k) - limit_[a]) + s_[a] - (a < kinks_ ? s_[sides_ + a] : 0);
    if (std::abs(gap_residual_[a]) > 8 * kEpsilon * s_[a]) {
      side_error = std::max(side_error, std::abs(gap_residual_[a]));
    } else {
      gap_residual_[a] = 0;
    }
  }
  double terms = 0;
  for (Index j = 0; j < n; ++j) {
    if (model_.costs[j].is_fixed()) residual_[j] = 0;
    terms += std::abs(v_[j]) * (std::abs(product_[j]) + std::abs(model_.q[j]));
  }
  for (Index i = n; i < model_.size(); ++i) {
    residual_[i] = model_.costs[i].is_fixed() ? model_.costs[i].lower - product_[i] : 0;
  }
  errors_[0] = largest(residual_, 0, n);
  errors_[1] = std::max(side_error, largest(residual_, n, model_.size()));
  sizes_[0] = largest(v_, 0, n) + kTiny;
  sizes_[1] = std::max(largest(v_, n, model_.size()), largest(product_, 0, n)) + kTiny;
  double gap = 0;
#pragma omp simd reduction(+ : gap)
  for (Index a = 0; a < pairs_; ++a) gap += s_[a] * z_[a];
  mu_ = pairs_ > 0 ? gap / static_cast<double>(pairs_) : 0;
  relative_gap_ = gap / (terms + kTiny);
  if (first_errors_[0] == 0) {
    first_errors_[0] = first_errors_[1] = std::max(errors_[0], errors_[1]) + kTiny;
  }
  infeasibility_ = std::max(errors_[0] / first_errors_[0], errors_[1] / first_errors_[1]);
}

// Where the minimisers or their multipliers reach to infinity, the barrier would push the point out
// there. A weak tether to the last point, which fades with mu, keeps it near.
void Interior::factor() {
  const Index n = model_.entries;
  for (Index a = 0; a < pairs_; ++a) {
    const double inverse = 1 / (s_[a] * z_[a]);
    inverse_s_[a] = z_[a] * inverse;
    inverse_z_[a] = s_[a] * inverse;
  }
  for (Index a = 0; a < kinks_; ++a) {
    stiffness_[a] = 1 / (s_[a] * inverse_z_[a] + s_[sides_ + a] * inverse_z_[sides_ + a]);
  }
  for (Index a = kinks_; a < sides_; ++a) stiffness_[a] = z_[a] * inverse_s_[a];
  std::fill(item_stiffness_.begin(), item_stiffness_.end(), 0.0);
  for (Index a = 0; a < sides_; ++a) item_stiffness_[owner_[a]] += stiffness_[a];
  Reals& extra = system_.extra();
  const double tether = kTether * mu_ / (first_sizes_[0] * first_sizes_[0]);
  const double give = kTether / 10 * mu_ / (first_sizes_[1] * first_sizes_[1]);
  for (Index j = 0; j < n; ++j) {
    extra[j] = model_.costs[j].is_fixed() ? kInfinity : item_stiffness_[j] + tether;
  }
  for (Index i = n; i < model_.size(); ++i) {
    extra[i] = model_.costs[i].is_fixed() ? give : 1 / item_stiffness_[i];
  }
  system_.factor(model_.is_single() ? kSingleShares : kShares, v_, terms_);
}

void Interior::find_direction(bool check) {
  const Index n = model_.entries;
  const Reals& extra = system_.extra();
  for (Index a = 0; a < sides_; ++a) pull_[a] = gap_residual_[a] + aim_[a] * inverse_z_[a];
  for (Index a = 0; a < kinks_; ++a) pull_[a] -= aim_[sides_ + a] * inverse_z_[sides_ + a];
  std::fill(item_pull_.begin(), item_pull_.end(), 0.0);
  for (Index a = 0; a < sides_; ++a) item_pull_[owner_[a]] += sign_[a] * stiffness_[a] * pull_[a];
  for (Index j = 0; j < n; ++j) right_[j] = residual_[j] - item_pull_[j];
  for (Index i = n; i < model_.size(); ++i) {
    right_[i] = system_.is_held(i) ? 0 : residual_[i] - item_pull_[i] * extra[i];
  }
  dv_ = right_;
  system_.solve(dv_);
  if (check && --unchecked_ < 0) check_direction();
  std::copy_n(dv_.begin(), n, d_value_.begin());
  for (Index i = n; i < model_.size(); ++i) d_value_[i] = (dv_[i] - item_pull_[i]) * extra[i];
  recover_pairs();
}

// The regularisation leaves an error in the equations. It is harmless while it is small beside what
// they lack already, or beside what mu lets the point be off by.
void Interior::check_direction() {
  const Index n = model_.entries;
  const Reals& extra = system_.extra();
  model_.multiply(dv_, d_product_);
  weights_.resize(model_.size());
  const double harmless[] = {
      0.3 * errors_[0] + 1e3 * mu_ / sizes_[0] + 16 * model_.epsilon * sizes_[1],
      0.3 * errors_[1] + 1e3 * mu_ / sizes_[1] + 16 * model_.epsilon * sizes_[0]};
  double worst = 0;
  for (Index k = 0; k < model_.size(); ++k) {
    const double own = (k < n ? extra[k] : -extra[k]) * dv_[k];
    weights_[k] = 1 / (harmless[k < n ? 0 : 1] + 1e-8 * std::abs(right_[k]));
    right_[k] = system_.is_held(k) ? 0 : right_[k] - d_product_[k] - own;
    worst = std::max(worst, std::abs(right_[k]) * weights_[k]);
  }
  unchecked_ = worst < 1e-5 ? 2 : worst < 1e-3 ? 1 : 0;
  if (worst > 1) system_.solve_closely(right_, weights_, std::min(0.3, 1 / worst), 4, dv_);
}

// Of the two slacks of a kink, the one beside the larger multiplier is found from its product. The
// other follows from the side's equation, which divides by nothing small.
void Interior::recover_pairs() {
  for (Index a = 0; a < sides_; ++a) {
    const double move = sign_[a] * d_value_[owner_[a]];
    dz_[a] = stiffness_[a] * (move + pull_[a]);
    ds_[a] = -gap_residual_[a] - move;
  }
  for (Index a = 0; a < kinks_; ++a) {
    const Index b = sides_ + a;
    const double difference = ds_[a];
    dz_[b] = -dz_[a];
    if (z_[a] > z_[b]) {
      ds_[a] = (aim_[a] - s_[a] * dz_[a]) * inverse_z_[a];
      ds_[b] = ds_[a] - difference;
    } else {
      ds_[b] = (aim_[b] - s_[b] * dz_[b]) * inverse_z_[b];
      ds_[a] = ds_[b] + difference;
    }
  }
}

Interior::Lengths Interior::longest_steps() const {
  double primal = kTiny;
  double dual = kTiny;
#pragma omp simd reduction(max : primal, dual)
  for (Index a = 0; a < pairs_; ++a) {
    const double of_s = -ds_[a] * inverse_s_[a];
    const double of_z = -dz_[a] * inverse_z_[a];
    primal = primal > of_s ? primal : of_s;
    dual = dual > of_z ? dual : of_z;
  }
  return {1 / primal, 1 / dual};
}

double Interior::mu_after(Lengths lengths) const {
  const double primal = std::min(lengths.primal, 1.0);
  const double dual = std::min(lengths.dual, 1.0);
  double gap = 0;
#pragma omp simd reduction(+ : gap)
  for (Index a = 0; a < pairs_; ++a) gap += (s_[a] + primal * ds_[a]) * (z_[a] + dual * dz_[a]);
  return gap / static_cast<double>(pairs_);
}

// Along the predictor ds / s + dz / z = -1. Whichever falls faster is the one that goes to 0, and
// that holds in any units.
void Interior::judge_sides() {
  Index changes = 0;
  for (Index a = 0; a < pairs_; ++a) {
    const double lead = dz_[a] * inverse_z_[a] - ds_[a] * inverse_s_[a];
    const std::uint8_t tight = lead > 0 ? 1 : 0;
    changes += tight != tight_[a] ? 1 : 0;
    tight_[a] = tight;
  }
  changes_ = changes;
}

void Interior::guess_face(std::vector<Piece>& face) const {
  face.resize(model_.size());
  for (Index k = 0; k < model_.size(); ++k) {
    face[k] = model_.costs[k].is_fixed() ? Piece::kFixed : Piece::kBelow;
  }
  for (Index a = 0; a < kinks_; ++a) {
    if (tight_[a]) face[owner_[a]] = tight_[sides_ + a] ? Piece::kKink : Piece::kAbove;
  }
  for (Index a = kinks_; a < sides_; ++a) {
    const Index k = owner_[a];
    const Cost& cost = model_.costs[k];
    const bool taken = face[k] == Piece::kLower || face[k] == Piece::kKink;
    if (!tight_[a] || (taken && std::abs(value_of(k) - cost.values(face[k]).lo) < s_[a])) continue;
    face[k] = sign_[a] < 0 ? Piece::kLower : Piece::kUpper;
  }
}

// Gondzio's corrector: look a little beyond the step, and push the products there back towards mu.
Interior::Lengths Interior::correct_centrality(Lengths lengths, double mu) {
  if (system_.solves_per_factor() < kCostlyFactor) return lengths;
  for (int round = 0; round < 2 && std::min(lengths.primal, lengths.dual) < 0.8; ++round) {
    const double primal = std::min(1.0, 1.3 * lengths.primal + 0.2);
    const double dual = std::min(1.0, 1.3 * lengths.dual + 0.2);
    for (Index a = 0; a < pairs_; ++a) {
      const double product = (s_[a] + primal * ds_[a]) * (z_[a] + dual * dz_[a]);
      aim_[a] += std::max(Interval{0.1 * mu, 10 * mu}.clip(product) - product, -10 * mu);
    }
    saved_[0] = dv_;
    saved_[1] = ds_;
    saved_[2] = dz_;
    find_direction(true);
    const Lengths next = longest_steps();
    const auto reach = [](Lengths of) { return std::min(of.primal, 1.0) * std::min(of.dual, 1.0); };
    if (!(reach(next) > reach(lengths))) {
      dv_.swap(saved_[0]);
      ds_.swap(saved_[1]);
      dz_.swap(saved_[2]);
      break;
    }
    const bool gained = reach(next) > 1.1 * reach(lengths);
    lengths = next;
    if (!gained) break;
  }
  return lengths;
}

bool Interior::step() {
  factor();
  for (Index a = 0; a < pairs_; ++a) aim_[a] = -s_[a] * z_[a];
  find_direction(pairs_ == 0);
  Lengths lengths = longest_steps();
  if (pairs_ > 0) {
    judge_sides();
    const double fall = std::clamp(mu_after(lengths) / mu_, 0.0, 1.0);
    const double mu = std::min(fall * fall * fall, kMostCentring) * mu_;
    for (Index a = 0; a < pairs_; ++a) aim_[a] += mu - ds_[a] * dz_[a];
    find_direction(true);
    lengths = correct_centrality(longest_steps(), mu);
  }
  const double share = std::min(lengths.primal, lengths.dual) < 0.9 ? 0.99 : 0.999;
  const double primal = std::min(1.0, share * lengths.primal);
  const double dual = std::min(1.0, share * lengths.dual);
  if (!all_finite(dv_) || !all_finite(ds_) || !all_finite(dz_)) return false;
  for (Index a = 0; a < pairs_; ++a) {
    s_[a] += primal * ds_[a];
    z_[a] += dual * dz_[a];
  }
  for (Index k = 0; k < model_.size(); ++k) v_[k] += (k < model_.entries ? primal : dual) * dv_[k];
  model_.multiply(v_, product_, terms_);
  measure();
  return true;
}

}  // namespace jaxcd::sparse
