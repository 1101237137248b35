// The part of Section that always works: a search over the values of t at which an entry meets a
// bound. An entry without curvature jumps from one bound to the other as t passes its turn, and at
// its turn may take any value.
#include <cmath>
#include <limits>

#include "separable/section.h"

namespace jaxcd::separable {
namespace {

constexpr double kEps = std::numeric_limits<double>::epsilon();
constexpr double kInfinity = std::numeric_limits<double>::infinity();
constexpr int kRounds = 24;  // each gains some 16 digits

}  // namespace

// `tie` is what an entry that may take any value aims for.
double Section::entry_at(Index j, double t, double tie) const {
  double wanted = -(slope[j] + t * normal[j]) * inverse_[j];
  if (curvature[j] == 0) {
    const double rise = normal[j] == 0  ? slope[j]
                        : t == turn_[j] ? 0
                        : t > turn_[j]  ? normal[j]
                                        : -normal[j];
    wanted = rise == 0 ? tie : -rise * kInfinity;
  }
  return std::max(lower[j], std::min(upper[j], wanted));
}

// The greatest normal'x(t) if `side` is 1, and the least if it is -1.
double Section::sum_at(double t, double side) const {
  double total = 0;
  for (Index j = 0; j < size_; ++j) {
    if (normal[j] != 0) total += normal[j] * entry_at(j, t, side * normal[j] * kInfinity);
  }
  return total;
}

Status Section::list_breakpoints(double eps) {
  // Outside [least, most] some flat entry would run off to infinity.
  double least = -kInfinity, most = kInfinity;
  const auto end = [&](Index j, double side) { return side * normal[j] > 0 ? upper[j] : lower[j]; };
  for (Index j = 0; j < size_; ++j) {
    if (curvature[j] != 0) continue;
    if (normal[j] == 0) {
      if (std::isinf(entry_at(j, 0, 0))) return Status::kUnbounded;
      continue;
    }
    turn_[j] = -slope[j] / normal[j];
    if (std::isinf(end(j, 1))) least = std::max(least, turn_[j]);
    if (std::isinf(end(j, -1))) most = std::min(most, turn_[j]);
  }
  if (least - most > 8 * eps * std::abs(most)) return Status::kUnbounded;
  least = std::min(least, most);

  breakpoints_.clear();
  const auto add = [&](double t) {
    if (std::isfinite(t) && least <= t && t <= most) breakpoints_.push_back(t);
  };
  for (Index j = 0; j < size_; ++j) {
    if (normal[j] == 0) continue;
    if (curvature[j] == 0) {
      if (std::isinf(end(j, 1))) turn_[j] = std::min(turn_[j], most);
      add(turn_[j]);
    } else {
      add(-(slope[j] + curvature[j] * lower[j]) / normal[j]);
      add(-(slope[j] + curvature[j] * upper[j]) / normal[j]);
    }
  }
  std::sort(breakpoints_.begin(), breakpoints_.end());
  return Status::kConverged;
}

double Section::locate() const {
  const auto after = std::partition_point(breakpoints_.begin(), breakpoints_.end(),
                                          [&](double t) { return sum_at(t, -1) > level_; });
  const bool has_right = after != breakpoints_.end(), has_left = after != breakpoints_.begin();
  if (has_right && sum_at(*after, 1) >= level_) return *after;
  const double left = has_left ? after[-1] : -kInfinity, right = has_right ? *after : kInfinity;

  // Between two neighbours the sum is linear. Solve on the entries that are free there.
  double fall = 0, excess = -level_;
  for (Index j = 0; j < size_; ++j) {
    const double a = normal[j];
    if (a == 0) continue;
    double first = turn_[j], last = turn_[j];
    if (curvature[j] != 0) {
      first = -(slope[j] + curvature[j] * (a > 0 ? upper[j] : lower[j])) / a;
      last = -(slope[j] + curvature[j] * (a > 0 ? lower[j] : upper[j])) / a;
    }
    if (first >= right || last <= left) {
      excess += a * ((first >= right) == (a > 0) ? upper[j] : lower[j]);
    } else {
      fall += a * a * inverse_[j];
      excess -= a * slope[j] * inverse_[j];
    }
  }
  if (fall > 0) return std::clamp(excess / fall, left, right);
  return has_left && (excess < 0 || !has_right) ? left : has_right ? right : 0;
}

// Set x for this t. The entries at their turn make up the difference, in order.
Section::Sums Section::place(double t) {
  const auto measure = [&] {
    Sums sums{-level_, std::abs(level_), 0};
    double lost = 0;
    for (Index j = 0; j < size_; ++j) {
      const double term = normal[j] * x[j], total = sums.excess + term, part = total - sums.excess;
      lost += (sums.excess - (total - part)) + (term - part);
      sums.excess = total;
      sums.terms += std::abs(term);
    }
    sums.excess += lost;
    return sums;
  };
  for (Index j = 0; j < size_; ++j) x[j] = entry_at(j, t, x[j]);
  const Sums sums = measure();
  double excess = sums.excess;
  for (Index j = 0; j < size_ && std::abs(excess) > kEps * sums.terms; ++j) {
    if (curvature[j] != 0 || normal[j] == 0 || turn_[j] != t) continue;
    const double moved = std::clamp(x[j] - excess / normal[j], lower[j], upper[j]);
    excess += normal[j] * (moved - x[j]);
    x[j] = moved;
  }
  return measure();
}

Status Section::search_breakpoints(double eps) {
  // The equation can be met only between its values at two opposite corners of the box.
  bool at_corner = false;
  double corner_side = 0;
  for (const double side : {-1.0, 1.0}) {
    double total = 0, terms = std::abs(level_);
    for (Index j = 0; j < size_; ++j) {
      if (normal[j] == 0) continue;
      const double term = normal[j] * (side * normal[j] > 0 ? upper[j] : lower[j]);
      total += term;
      terms += std::abs(term);
    }
    if (!std::isfinite(total)) continue;
    if (side * (level_ - total) > 8 * eps * terms) return Status::kInfeasible;
    if (side * (level_ - total) >= -2 * kEps * terms) {
      at_corner = true;
      corner_side = side;
    }
  }

  for (int round = 0; round < kRounds; ++round) {
    const Status status = list_breakpoints(eps);
    if (status != Status::kConverged) return status;
    double t = 0;
    if (!at_corner) {
      t = locate();
    } else if (!breakpoints_.empty()) {
      t = corner_side > 0 ? std::min(breakpoints_.front(), 0.0)
                          : std::max(breakpoints_.back(), 0.0);
    }
    const Sums sums = place(t);
    shift(t, round > 0);
    for (Index j = 0; j < size_; ++j) {
      if (normal[j] == 0) continue;
      if (at_corner) x[j] = corner_side * normal[j] > 0 ? upper[j] : lower[j];
      if (curvature[j] == 0 && turn_[j] == t) slope[j] = 0;
    }
    const double tolerance = round < 3 ? 4 * kEps : 16 * eps;
    if (at_corner || std::abs(sums.excess) <= tolerance * sums.terms) return Status::kConverged;
  }
  return Status::kStalled;
}

}  // namespace jaxcd::separable
