// The part of Primal that finds a feasible point, or proves that there is none.
//
// Each violated constraint is charged by its distance, and the others stay hard. If the least total
// charge is not 0, the duals there weigh the constraints so that their normals cancel and their
// limits do not: a certificate that the set is empty.
#include "dense/primal.h"

namespace jaxcd::dense {
namespace {

constexpr int kRounds = 12;
// A certificate must fail to hold by more than this many roundings of its terms.
constexpr double kEmptyRoundings = 6;

}  // namespace

// Set the costs. False if nothing is violated. Unless `only` is -1, other violations are ignored.
bool Primal::charge_violations(Point& point, Index only) {
  bool any = false;
  for (Index i = 0; i < model_.end(); ++i) {
    const double lower = limits_[i].lower, upper = limits_[i].upper, value = point.value[i];
    const double slack = i < model_.width ? 0 : 2 * kEps * (point.terms[i] + std::abs(value));
    const double price = model_.inverse_length[i];
    const bool above = value - upper > slack, below = lower - value > slack;
    costs_[i] = {lower, upper, kInfinity, 0, 0};
    if (!above && !below) continue;
    point.put_on_piece(i, costs_[i], false);
    point.floor[i] = -kInfinity;
    if (only >= 0 && only != i) {
      costs_[i] = {-kInfinity, kInfinity, kInfinity, 0, 0};
    } else {
      costs_[i] = above ? Pieces::of(lower, kInfinity, upper, 0, price)
                        : Pieces::of(-kInfinity, upper, lower, -price, 0);
    }
    any = true;
  }
  return any;
}

// If the certificate is within rounding, its rows are widened instead, by just enough.
bool Primal::proves_empty(Point& point) {
  const Index width = model_.width;
  double gap = 0, terms = 0;
  for (Index i = 0; i < model_.end(); ++i) {
    const double value = point.value[i];
    const double dual = point.is_held(i) ? (i < width ? 0 : point.dual[i]) : point.least[i];
    if (dual == 0) continue;
    if (!point.is_held(i)) gap += dual * (value - (dual > 0 ? limits_[i].upper : limits_[i].lower));
    if (i >= width) terms += std::abs(dual) * (point.terms[i] + std::abs(value));
  }
  if (!(gap > 0 && terms > 0)) return gap > 0;
  if (gap > kEmptyRoundings * model_.eps * terms) return true;
  // A row whose terms are next to nothing could not help, and might later have none at all.
  const auto own = [&](Index i) { return point.terms[i] + std::abs(point.value[i]); };
  const double least = terms / 64 / model_.height;
  for (Index i = width; i < model_.end(); ++i) {
    if (std::abs(point.dual[i]) * own(i) < least) continue;
    const double margin = (1.02 * gap / terms + kEps) * own(i);
    const double limit =
        point.dual[i] > 0 ? limits_[i].upper += margin : limits_[i].lower -= margin;
    if (point.is_held(i) && std::isfinite(limit)) point.floor[i] = point.ceiling[i] = limit;
  }
  return false;
}

Status Primal::find_feasible(Point& point, Index culprit) {
  curved_ = false;
  for (int round = 0; round < kRounds; ++round) {
    for (Index i = 0; i < model_.end(); ++i) {
      costs_[i] = {limits_[i].lower, limits_[i].upper, kInfinity, 0, 0};
    }
    adopt(point);
    factorise(point);
    exact_.solve(point);
    if (!charge_violations(point, round == 0 ? culprit : -1)) return Status::kConverged;
    if (descend(point) != Status::kConverged) break;
    if (proves_empty(point)) return Status::kInfeasible;
  }
  return Status::kStalled;
}

}  // namespace jaxcd::dense
