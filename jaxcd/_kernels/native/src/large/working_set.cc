#include "large/working_set.h"

#include <numeric>

namespace jaxcd::large {

// At first, as many entries as make a dozen sweeps cost about one pass over the matrix.
WorkingSet::WorkingSet(const Task& task)
    : task_(task), limit_(std::max<Index>(64, task.region.size() / 24)) {}

void WorkingSet::choose(const Point& point, bool thrifty) {
  const Index size = task_.region.size();
  before = length(entries);
  if (task_.model->is_indivisible()) {
    kept = entries;
    entries.resize(size);
    std::iota(entries.begin(), entries.end(), 0);
    has_every_violator = true;
    return;
  }
  admit(point);
  for (Index s = 0; s < task_.region.sections(); ++s) complete_section(point, s);

  const auto idle =
      std::count_if(entries.begin(), entries.end(), [&](Index j) { return wanted_[j] == 0; });
  const bool all_stay = thrifty && idle <= 64 + before / 3;
  kept.clear();
  for (std::int32_t a = 0; a < before; ++a) {
    const std::int32_t j = entries[a];
    if (wanted_[j] == 0 && !all_stay) continue;
    entries[kept.size()] = j;
    kept.push_back(a);
    wanted_[j] = 0;
  }
  entries.resize(kept.size());
  for (std::int32_t j = 0; j < size; ++j) {
    if (wanted_[j] != 0) entries.push_back(j);
  }
}

// The share of entries that are admitted in any case grows with the rounds, so that a change which
// spreads from neighbour to neighbour does not take a round for each.
void WorkingSet::admit(const Point& point) {
  const Region& region = task_.region;
  wanted_.assign(region.size(), 0);
  held_.assign(region.size(), 0);
  const Index size = region.size();
  const double* excess = point.excess.data();
  const double* x = point.x.data();
  std::uint8_t* __restrict wanted = wanted_.data();
  Index free_count = 0;
  Index violating = 0;
#pragma omp simd reduction(+ : free_count, violating)
  for (Index j = 0; j < size; ++j) {
    const Index is_free = region.is_free(j, x[j]) ? 1 : 0;
    wanted[j] = static_cast<std::uint8_t>(is_free);
    free_count += is_free;
    violating += excess[j] > 0 ? 1 - is_free : 0;
  }
  free = free_count;
  violators = violating;
  limit_ = std::max(limit_, free / 2);
  const Index spare = spare_ + free / 16;
  if (++rounds_ % 4 == 0) spare_ = std::min(2 * spare_, size);
  const Index most = 2 * violators < 3 * limit_ ? 3 * limit_ / 2 : limit_;
  Index count = std::min(most, 2 * violators) + spare;

  // A sample gives a threshold that leaves about twice as many candidates as are needed.
  const auto gather = [&](Index stride, double threshold) {
    candidates_.clear();
    for (Index j = 0; j < size; j += stride) {
      if (excess[j] >= threshold && wanted[j] == 0) candidates_.emplace_back(-excess[j], j);
    }
  };
  const Index stride = count / 32 * 2 + 1;
  double threshold = std::numeric_limits<double>::lowest();  // which leaves out fixed entries
  gather(stride, threshold);
  if (const Index rank = 2 * count / stride; rank < length(candidates_)) {
    std::nth_element(candidates_.begin(), candidates_.begin() + rank, candidates_.end());
    threshold = -candidates_[rank].first;
  }
  gather(1, threshold);
  count = std::min(count, length(candidates_));
  std::nth_element(candidates_.begin(), candidates_.begin() + count, candidates_.end());
  for (Index k = 0; k < count; ++k) {
    wanted_[candidates_[k].second] = held_[candidates_[k].second] = 1;
  }
  has_every_violator = count >= violators;
}

// A move in a section needs two entries: its cheapest that can gain, and its dearest that can lose.
// A lone entry cannot move.
void WorkingSet::complete_section(const Point& point, Index s) {
  const Region& region = task_.region;
  Index ends[2] = {-1, -1};
  double prices[2] = {kInfinity, kInfinity};
  Index wanted = 0;
  for (Index k = region.starts[s]; k < region.starts[s + 1]; ++k) {
    const Index j = region.members[k];
    const double c = region.coefficient[j];
    wanted += wanted_[j];
    for (int gains = 0; gains < 2; ++gains) {
      const bool rises = (c > 0) == (gains == 1);
      const double price = (rises ? region.rising(j, point.x[j], point.reduced[j])
                                  : region.falling(j, point.x[j], point.reduced[j])) /
                           std::abs(c);
      if (price < prices[gains]) ends[gains] = j;
      prices[gains] = std::min(prices[gains], price);
    }
  }
  const bool violated = prices[0] + prices[1] < 0;
  if (violated) {
    for (const Index j : ends) wanted_[j] = 1;
  } else if (wanted == 1) {
    for (Index k = region.starts[s]; k < region.starts[s + 1]; ++k) wanted_[region.members[k]] = 0;
  }
}

void WorkingSet::review(const Values& step) {
  if (has_every_violator) return;
  Index admitted = 0;
  Index moved = 0;
  for (Index a = 0; a < length(entries); ++a) {
    admitted += held_[entries[a]];
    moved += held_[entries[a]] != 0 && step[a] != 0 ? 1 : 0;
  }
  const Index growth = 3 * moved > 2 * admitted ? 3 : 4 * moved > admitted ? 2 : 1;
  limit_ = std::min(growth * limit_, task_.region.size());
}

}  // namespace jaxcd::large
