#include "large/sweeps.h"

namespace jaxcd::large {
namespace {

// A sweep sees each violation before it moves, so it ends nearer to the goals than it seems.
constexpr double kNearlyMet = 2;

// The bound that entry j of a section meets as it adds to c'x, or takes from it.
double end_of(const Region& region, Index j, bool gains) {
  return (region.coefficient[j] > 0) == gains ? region.upper[j] : region.lower[j];
}

void set_entry(Subproblem& problem, Index j, double value) {
  problem.hessian->move(j, value - problem.step[j], problem.gradient.data());
  problem.step[j] = value;
}

}  // namespace

// An entry that its bound or kink holds firmly is skipped for the rest of the burst. A fixed order
// is the fastest on easy problems, and can be very slow on others, where it is shuffled.
Burst Sweeps::run(Subproblem& problem, double distance, double count) {
  const Region& region = problem.region;
  visited_.clear();
  for (std::int32_t j = 0; j < problem.size(); ++j) {
    const double violation = region.violation(j, problem.step[j], problem.reduced[j]);
    if (region.section[j] < 0 && violation > -distance * problem.scale[j]) visited_.push_back(j);
  }
  for (std::int32_t s = 0; s < region.sections(); ++s) {
    if (region.starts[s + 1] - region.starts[s] > 1) visited_.push_back(-1 - s);
  }

  const Costs costs = problem.hessian->costs();
  const double column = costs.column;
  const double read = costs.is_implicit ? column / 2 : 0;

  const double whole = static_cast<double>(problem.size()) * (column + kEntryCost);
  const double limit = problem.work + count * whole;
  Tally tally;
  tally.largest = distance;
  double reference = 0;  // the decrease in sweep `since`, which is early but not the first
  Index since = 0;
  Index sweeps = 0;
  do {
    if (shuffled_) shuffle();
    const double margin = tally.largest;
    tally = Tally();
    Index kept = 0;
    for (const std::int32_t j : visited_) {
      const bool stays =
          j < 0 ? move_section(problem, -1 - j, tally) : move_entry(problem, j, margin, tally);
      if (stays) visited_[kept++] = j;
    }
    visited_.resize(kept);
    problem.work += static_cast<double>(tally.reads) * (read + kEntryCost) +
                    static_cast<double>(tally.moves) * (column - read) + kEntryCost;
    if (++sweeps <= 2) {
      reference = tally.decrease;
      since = sweeps;
    }
  } while (!tally.met && !tally.found_ray && (problem.work < limit || sweeps < 3) &&
           sweeps < static_cast<Index>(8 * count));
  problem.hessian->settle(problem.gradient.data());
  problem.work += read * static_cast<double>(problem.size());

  if (sweeps > since && reference > 0) {
    rate_ = std::pow(tally.decrease / reference, 0.5 / static_cast<double>(sweeps - since));
  }
  Burst burst;
  burst.rate = rate_;
  burst.changes = tally.changes;
  burst.slow = burst.rate > 0.45;
  burst.found_ray = tally.found_ray;
  shuffled_ = shuffled_ || burst.rate > (costs.rank < problem.size() ? 0.7 : 0.95);
  return burst;
}

bool Sweeps::move_entry(Subproblem& problem, Index j, double margin, Tally& tally) {
  const Region& region = problem.region;
  const double x = problem.step[j];
  const double slope = problem.hessian->slope(j, problem.gradient.data());
  const double violation = region.violation(j, x, slope);
  ++tally.reads;
  if (!(violation > problem.allowed(j) / 8)) return violation > -margin * problem.scale[j];
  tally.met = tally.met && violation <= kNearlyMet * problem.allowed(j);
  tally.largest = std::max(tally.largest, violation / problem.scale[j]);

  double moved = 0;
  if (problem.diagonal[j] > 0) {
    const double inverse = 1 / problem.diagonal[j];
    moved = region.prox(j, x - slope * inverse, inverse);
  } else {
    const bool rises = region.rising(j, x, slope) < 0;
    const Piece piece = region.piece(j, x, rises);
    moved = rises ? piece.upper : piece.lower;
    if (std::isinf(moved)) {
      if (problem.flat < 0 || violation <= problem.noise[j]) return false;
      problem.ray.assign(problem.size(), 0);
      problem.ray[j] = rises ? 1 : -1;
      tally.found_ray = true;
      return false;
    }
  }
  tally.decrease += violation * std::abs(moved - x);
  tally.changes += region.is_free(j, x) != region.is_free(j, moved) ? 1 : 0;
  ++tally.moves;
  set_entry(problem, j, moved);
  return true;
}

// An entry's price is g / c: what it costs to add one to c'x through it. The cheapest entry that
// can gain is paired with the dearest that can lose, then the next two, and so on. An entry that
// has room left when its partner has none takes the next partner too.
bool Sweeps::move_section(Subproblem& problem, Index s, Tally& tally) {
  const Region& region = problem.region;
  const auto has_room = [&](Index j, bool gains) {
    return problem.step[j] != end_of(region, j, gains);
  };
  gaining_.clear();
  losing_.clear();
  double cheapest = kInfinity;
  double dearest = -kInfinity;
  for (Index k = region.starts[s]; k < region.starts[s + 1]; ++k) {
    const std::int32_t j = region.members[k];
    const double price = problem.hessian->slope(j, problem.gradient.data()) / region.coefficient[j];
    if (has_room(j, true)) {
      gaining_.emplace_back(price, j);
      cheapest = std::min(cheapest, price);
    }
    if (has_room(j, false)) {
      losing_.emplace_back(-price, j);
      dearest = std::max(dearest, price);
    }
  }
  tally.reads += region.starts[s + 1] - region.starts[s];
  if (!(cheapest < dearest)) return true;
  const auto rank = [](auto& list, double end) {
    const auto idle = [=](const auto& item) { return !(item.first < end); };
    list.erase(std::remove_if(list.begin(), list.end(), idle), list.end());
    std::sort(list.begin(), list.end());
  };
  rank(gaining_, dearest);
  rank(losing_, -cheapest);
  for (Index a = 0, b = 0; a < length(gaining_) && b < length(losing_);) {
    if (gaining_[a].first + losing_[b].first >= 0) break;
    const Index gains = gaining_[a].second;
    const Index loses = losing_[b].second;
    move_pair(problem, gains, loses, tally);
    const bool full = !has_room(gains, true);
    const bool empty = !has_room(loses, false);
    if (full || !empty) ++a;
    if (empty || !full) ++b;
  }
  return true;
}

void Sweeps::move_pair(Subproblem& problem, Index gains, Index loses, Tally& tally) {
  const Region& region = problem.region;
  const Index pair[] = {gains, loses};
  const double direction[] = {1 / region.coefficient[gains], -1 / region.coefficient[loses]};
  double fall = 0;
  double allowed = 0;
  double noise = 0;
  double bends = 0;
  double room[2];
  for (int k = 0; k < 2; ++k) {
    const Index j = pair[k];
    fall -= direction[k] * problem.hessian->slope(j, problem.gradient.data());
    allowed += std::abs(direction[k]) * problem.allowed(j);
    noise += std::abs(direction[k]) * problem.noise[j];
    bends += direction[k] * direction[k] * problem.diagonal[j];
    room[k] = std::abs((end_of(region, j, k == 0) - problem.step[j]) * region.coefficient[j]);
  }
  tally.reads += 2;
  if (!(fall > allowed / 8)) return;
  tally.met = tally.met && fall <= kNearlyMet * allowed;

  const double cross = direction[0] * direction[1] * problem.hessian->entry(gains, loses);
  const double curvature = bends + 2 * cross;
  const double least = 8 * problem.unit * std::abs(bends);
  double amount = std::min(room[0], room[1]);
  if (curvature <= least && fall <= noise) return;
  if (curvature <= least && std::isinf(amount)) {
    if (problem.flat < 0) return;
    problem.ray.assign(problem.size(), 0);
    for (int k = 0; k < 2; ++k) problem.ray[pair[k]] = direction[k];
    tally.found_ray = true;
    return;
  }
  amount = std::min(amount, fall / std::max(curvature, least));
  for (int k = 0; k < 2; ++k) {
    const Index j = pair[k];
    const double x = problem.step[j];
    const double moved = amount < room[k]
                             ? clip(x + amount * direction[k], region.lower[j], region.upper[j])
                             : end_of(region, j, k == 0);
    tally.changes += region.is_free(j, x) != region.is_free(j, moved) ? 1 : 0;
    set_entry(problem, j, moved);
  }
  tally.decrease += fall * amount;
  tally.reads += 2;
  tally.moves += 2;
}

void Sweeps::shuffle() {
  for (std::uint64_t count = visited_.size(); count > 1; --count) {
    random_ = random_ * 6364136223846793005U + 1442695040888963407U;
    std::swap(visited_[count - 1], visited_[((random_ >> 32U) * count) >> 32U]);
  }
}

}  // namespace jaxcd::large
