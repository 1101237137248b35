#include "large/face_factor.h"

#include "linalg/vectors.h"

namespace jaxcd::large {
namespace {

// The work of factorising rows `from` to `to`.
double extension_cost(const Costs& costs, double from, double to) {
  const double numbers = (to * to - from * from) / 2;
  return numbers * (costs.pair + 24) + kBlockedCost * (to * to * to - from * from * from) / 6;
}

}  // namespace

void FaceFactor::clear() {
  factor_.clear();
  members_.clear();
  std::fill(keys_.begin(), keys_.end(), -1);
}

void FaceFactor::raise_shift(double shift) {
  shift_ = shift;
  clear();
}

double FaceFactor::cost(const Costs& costs, Index size) const {
  if (size > kLargest) return kInfinity;
  const auto present = static_cast<double>(std::min(size, length(members_)));
  return extension_cost(costs, 0.9 * present, static_cast<double>(size));
}

void FaceFactor::renumber(const Indices& place) {
  for (Index i = length(members_) - 1; i >= 0; --i) {
    members_[i] = place[members_[i]];
    if (members_[i] >= 0) continue;
    if (length(members_) - i > 256) return clear();
    erase(i);
  }
  for (std::int32_t& key : keys_) {
    if (key >= 0) key = place[key];
  }
}

bool FaceFactor::match(Subproblem& problem, const Flags& face) {
  keys_.resize(problem.region.sections(), -1);
  drop(problem, face);
  if (!choose_keys(problem, face)) {
    clear();
    choose_keys(problem, face);
  }
  // Rounding in the data, or an indefinite Hessian, can call for a larger shift.
  while (!append(problem, face)) {
    const bool hopeless = length(members_) > kLargest || shift_ > 1e6;
    raise_shift(hopeless ? shift_ : 64 * shift_);
    if (hopeless) return false;
    choose_keys(problem, face);
  }
  return true;
}

void FaceFactor::erase(Index i) {
  factor_.erase(i);
  members_.erase(members_.begin() + i);
}

// Take out the entries that left the face, or start again if that is cheaper.
void FaceFactor::drop(Subproblem& problem, const Flags& face) {
  const Region& region = problem.region;
  const auto size = static_cast<double>(members_.size());
  double work = 0;
  for (Index i = 0; i < length(members_); ++i) {
    const Index j = members_[i];
    const Index key = key_of(region, j);
    if (region.section[j] >= 0 && key < 0) return clear();
    const double later = size - static_cast<double>(i);
    if (face[j] == 0) work += later * (size + 2 * later);
  }
  if (work > extension_cost(problem.hessian->costs(), 0, size)) return clear();
  problem.work += work;
  for (Index s = 0; s < region.sections(); ++s) {
    while (keys_[s] >= 0 && face[keys_[s]] == 0) replace_key(region, s);
  }
  for (Index i = length(members_) - 1; i >= 0; --i) {
    if (face[members_[i]] == 0) erase(i);
  }
}

// The section's first member i becomes its key. Each later one's direction becomes
// z_j - (c_j / c_i) z_i, in which the old key cancels, and the factor stays triangular.
void FaceFactor::replace_key(const Region& region, Index s) {
  Index first = -1;
  for (Index i = 0; i < length(members_); ++i) {
    if (region.section[members_[i]] != s) continue;
    if (first < 0) {
      first = i;
    } else {
      const double ratio = region.coefficient[members_[i]] / region.coefficient[members_[first]];
      factor_.subtract(first, ratio, i);
    }
  }
  keys_[s] = first < 0 ? -1 : members_[first];
  if (first >= 0) erase(first);
}

// A key must move little, in common units, when a member moves: otherwise all the directions are
// nearly its own. False if a present key is much worse than the best.
bool FaceFactor::choose_keys(const Subproblem& problem, const Flags& face) {
  const Region& region = problem.region;
  const auto merit = [&](Index j) { return std::abs(region.coefficient[j]) / problem.scale[j]; };
  for (Index s = 0; s < region.sections(); ++s) {
    std::int32_t best = -1;
    for (Index k = region.starts[s]; k < region.starts[s + 1]; ++k) {
      const std::int32_t j = region.members[k];
      if (face[j] != 0 && (best < 0 || merit(j) > merit(best))) best = j;
    }
    if (keys_[s] < 0) keys_[s] = best;
    if (keys_[s] != best && merit(best) > 100 * merit(keys_[s])) return false;
  }
  return true;
}

bool FaceFactor::append(Subproblem& problem, const Flags& face) {
  const Index first = length(members_);
  is_member_.assign(problem.size(), 0);
  for (const Index j : members_) is_member_[j] = 1;
  // Entries that have only just been released go last, where they are cheap to take out again.
  for (const bool inside : {true, false}) {
    for (std::int32_t j = 0; j < problem.size(); ++j) {
      if (face[j] == 0 || is_member_[j] != 0 || key_of(problem.region, j) == j) continue;
      if (problem.region.is_free(j, problem.step[j]) == inside) members_.push_back(j);
    }
  }
  const Index size = length(members_);
  if (size == first) return true;
  if (size > kLargest) return false;
  double* const* rows = factor_.make_room(size);
  if (problem.region.sections() > 0) {
    fill_reduced(problem, first, rows);
  } else {
    problem.hessian->fill(members_, first, rows);
    for (Index i = first; i < size; ++i) {
      rows[i][i] += shift_ * problem.scale[members_[i]] * problem.scale[members_[i]];
    }
  }
  problem.work += extension_cost(problem.hessian->costs(), static_cast<double>(first),
                                 static_cast<double>(size));
  return factor_.extend(threads_);
}

// Rows `first` onward of Z'H Z. They need the rows of H for the new members and their keys, which
// therefore come last among the entries involved.
void FaceFactor::fill_reduced(Subproblem& problem, Index first, double* const* rows) {
  const Region& region = problem.region;
  const Index size = length(members_);
  place_.assign(problem.size(), -1);
  involved_.clear();
  Index fresh = 0;
  for (Index i = size - 1; i >= 0; --i) {
    for (const Index j : {Index{members_[i]}, key_of(region, members_[i])}) {
      if (j < 0 || place_[j] >= 0) continue;
      place_[j] = 0;
      involved_.push_back(static_cast<std::int32_t>(j));
    }
    if (i == first) fresh = length(involved_);
  }
  std::reverse(involved_.begin(), involved_.end());
  const Index count = length(involved_);
  block_.grow(fresh * count);
  block_rows_.assign(count, nullptr);
  for (Index a = 0; a < count; ++a) place_[involved_[a]] = static_cast<std::int32_t>(a);
  for (Index a = count - fresh; a < count; ++a) {
    block_rows_[a] = block_.data() + (count - 1 - a) * count;
  }
  problem.hessian->fill(involved_, count - fresh, block_rows_.data());
  for (Index a = count - fresh; a < count; ++a) {
    block_rows_[a][a] += shift_ * problem.scale[involved_[a]] * problem.scale[involved_[a]];
    for (Index b = count - fresh; b < a; ++b) block_rows_[b][a] = block_rows_[a][b];
  }

  struct Direction {
    Index own;
    Index key;
    double ratio;
  };
  std::vector<Direction> directions;
  directions.reserve(size);
  for (const Index j : members_) {
    const Index key = key_of(region, j);
    const double ratio = key < 0 ? 0 : region.coefficient[j] / region.coefficient[key];
    directions.push_back({place_[j], place_[key < 0 ? j : key], ratio});
  }
  for (Index i = first; i < size; ++i) {
    const Direction& z = directions[i];
    double* product = block_rows_[z.own];
    if (z.ratio != 0) linalg::add_multiple(-z.ratio, block_rows_[z.key], product, count);
    for (Index k = 0; k <= i; ++k) {
      rows[i][k] = product[directions[k].own] - directions[k].ratio * product[directions[k].key];
    }
  }
}

void FaceFactor::solve(const Subproblem& problem, const double* residual, double* out) {
  const Region& region = problem.region;
  const Index size = length(members_);
  scratch_.resize(size);
  for (Index i = 0; i < size; ++i) {
    const Index j = members_[i];
    const Index key = key_of(region, j);
    scratch_[i] = residual[j];
    if (key >= 0) scratch_[i] -= region.coefficient[j] / region.coefficient[key] * residual[key];
  }
  factor_.solve(scratch_.data());
  for (const Index key : keys_) {
    if (key >= 0) out[key] = 0;
  }
  for (Index i = 0; i < size; ++i) {
    const Index j = members_[i];
    const Index key = key_of(region, j);
    out[j] = scratch_[i];
    if (key >= 0) out[key] -= region.coefficient[j] / region.coefficient[key] * scratch_[i];
  }
}

}  // namespace jaxcd::large
