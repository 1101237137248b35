#include "large/relaxation.h"

#include <type_traits>

#include "linalg/vectors.h"

namespace jaxcd::large {
namespace {

using linalg::kLine;

template <class Lane>
Lane read(const double* from) {
  Lane lane;
  std::memcpy(&lane, from, sizeof(lane));
  return lane;
}

template <class Lane>
Lane clip_lanes(Lane x, Lane lower, Lane upper) {
  const Lane raised = x < lower ? lower : x;
  return raised > upper ? upper : raised;
}

}  // namespace

bool Relaxation::suits(const Subproblem& problem) {
  const auto positive = [](double value) { return value > 0; };
  return problem.hessian->sparse() != nullptr && problem.region.sections() == 0 &&
         std::all_of(problem.diagonal.begin(), problem.diagonal.end(), positive);
}

Relaxation::Relaxation(const Subproblem& problem, Threads& threads) : threads_(threads) {
  const SparseView& matrix = *problem.hessian->sparse();
  colour(matrix, problem.size());
  if (!slice(matrix, problem.diagonal, linalg::kPack)) slice(matrix, problem.diagonal, 1);
  fields_.reserve(kFields * places_);
  std::fill_n(fields_.data(), kFields * places_, 0.0);
}

// Each entry takes the first colour that no neighbour has. Empty places surround each colour, so
// that a vector which holds one neighbour never reaches into the colour that is being written.
void Relaxation::colour(const SparseView& matrix, Index size) {
  Indices colours(size);
  Indices last_seen;
  Indices counts;
  for (std::int32_t j = 0; j < size; ++j) {
    for (Index k = matrix.starts[j]; k < matrix.starts[j + 1] && matrix.index[k] < j; ++k) {
      last_seen[colours[matrix.index[k]]] = j;
    }
    std::int32_t own = 0;
    while (own < length(counts) && last_seen[own] == j) ++own;
    if (own == length(counts)) {
      counts.push_back(0);
      last_seen.push_back(-1);
    }
    colours[j] = own;
    ++counts[own];
  }
  places_ = kLine;
  for (std::int32_t& count : counts) {
    const Index first = places_;
    places_ += linalg::padded(count) + kLine;
    colour_ends_.push_back(static_cast<std::int32_t>(places_ - kLine));
    count = static_cast<std::int32_t>(first);
  }
  place_.resize(size);
  entry_.assign(places_, -1);
  for (std::int32_t j = 0; j < size; ++j) {
    place_[j] = counts[colours[j]]++;
    entry_[place_[j]] = j;
  }
}

// False if the diagonals would hold more than about two zeros for each number.
bool Relaxation::slice(const SparseView& matrix, const Values& diagonal, Index width) {
  const Index room = 3 * static_cast<Index>(matrix.starts[length(place_)]);
  values_.reserve(room + width);
  width_ = width;
  stored_ = 0;
  recent_.assign(256, -1);
  slice_starts_.assign(1, 0);
  diagonals_.clear();
  Indices found(places_, -1);  // the latest diagonal with each source
  Values own;
  for (Index first = 0; first < places_; first += width) {
    own.clear();
    for (std::int32_t lane = 0; lane < width; ++lane) {
      const Index j = entry_[first + lane];
      if (j < 0) continue;
      const double inverse = 1 / diagonal[j];
      for (Index k = matrix.starts[j]; k < matrix.starts[j + 1]; ++k) {
        if (matrix.index[k] == j) continue;
        const std::int32_t source = place_[matrix.index[k]] - lane;
        if (found[source] < slice_starts_.back()) {
          if (length(diagonals_) * width > room) return false;
          found[source] = static_cast<std::int32_t>(diagonals_.size());
          own.resize(own.size() + width);
          diagonals_.push_back({source, 0});
        }
        own[(found[source] - slice_starts_.back()) * width + lane] = matrix.values[k] * inverse;
      }
    }
    keep_values(own);
    slice_starts_.push_back(static_cast<std::int32_t>(diagonals_.size()));
  }
  return true;
}

// Sweeps are limited by memory, and most stencils repeat a few values. So a diagonal of the slice
// being built shares its values with a recent one, if they are the same.
void Relaxation::keep_values(const Values& own) {
  for (Index k = 0; k * width_ < length(own); ++k) {
    const double* values = &own[k * width_];
    std::uint64_t hash = 0;
    for (Index lane = 0; lane < width_; ++lane) {
      hash = (hash + (hash >> 29U) + read<std::uint64_t>(values + lane)) * 0x9e3779b97f4a7c15U;
    }
    std::int32_t& recent = recent_[hash >> 56U];
    if (recent < 0 || !std::equal(values, values + width_, values_.data() + recent * width_)) {
      std::copy_n(values, width_, values_.data() + stored_ * width_);
      recent = static_cast<std::int32_t>(stored_++);
    }
    diagonals_[slice_starts_.back() + k].values = recent;
  }
}

template <class Lane>
void Relaxation::sweep_slices(Index begin, Index end, double relaxation, bool kinked) {
  constexpr Index kWidth = std::is_same_v<Lane, double> ? 1 : linalg::kPack;
  double* move = field(kMove);
  const double* const slopes = field(kSlope);
  const double* const lower = field(kLower);
  const double* const upper = field(kUpper);
  const double* const values = values_.data();
  const std::int32_t* const starts = slice_starts_.data();
  const Diagonal* const diagonals = diagonals_.data();
  for (Index s = begin; s < end; ++s) {
    const Index at = s * kWidth;
    const Lane own = read<Lane>(move + at);
    Lane slope = read<Lane>(slopes + at) + own;
    for (Index k = starts[s]; k < starts[s + 1]; ++k) {
      slope += read<Lane>(values + diagonals[k].values * kWidth) *
               read<Lane>(move + diagonals[k].source);
    }
    Lane moved = own - relaxation * slope;
    if (kinked) {
      const Lane reach = relaxation * read<Lane>(field(kWeight) + at);
      moved = clip_lanes<Lane>(read<Lane>(field(kKink) + at), moved - reach, moved + reach);
    }
    moved = clip_lanes(moved, read<Lane>(lower + at), read<Lane>(upper + at));
    std::memcpy(move + at, &moved, sizeof(moved));
  }
}

void Relaxation::sweep(double relaxation, bool kinked) {
  Index first = kLine / width_;
  for (const Index end : colour_ends_) {
    const Index count = end / width_ - first;
    const Index vectors = slice_starts_[first + count] - slice_starts_[first];
    const Index work = (vectors + 4 * count) * 2 * kLine;
    const Index grain = count / threads_.count() + 1;
    linalg::for_parts(threads_, count, grain, work, [&](Index a, Index b) {
      if (width_ == 1) return sweep_slices<double>(first + a, first + b, relaxation, kinked);
      sweep_slices<linalg::Pack>(first + a, first + b, relaxation, kinked);
    });
    first += count + kLine / width_;
  }
}

// By Young's theory the best relaxation is 2 / (1 + sqrt(1 - mu^2)), where 1 - mu is the least
// eigenvalue of the Hessian on the face, scaled to a unit diagonal. A sweep then multiplies the
// error by relaxation - 1. Estimates of that eigenvalue come from above, so the relaxation only
// rises.
Burst Relaxation::run(Subproblem& problem, const Subproblem::Distance& before) {
  const Region& region = problem.region;
  const Index size = problem.size();
  bool kinked = false;
  for (Index j = 0; j < size; ++j) {
    const Index at = place_[j];
    field(kMove)[at] = 0;
    field(kSlope)[at] = problem.gradient[j] / problem.diagonal[j];
    field(kLower)[at] = region.lower[j] - problem.step[j];
    field(kUpper)[at] = region.upper[j] - problem.step[j];
    if (region.weight[j] == 0) continue;
    field(kWeight)[at] = region.weight[j] / problem.diagonal[j];
    field(kKink)[at] = region.kink[j] - problem.step[j];
    kinked = true;
  }
  const double promise = -std::log(std::max(relaxation_ - 1, 0.1));
  const double needed = (std::log(before.excess) + 1) / promise;
  const double count = std::ceil(clip(std::min(8 / promise, needed), 24, 4000));
  for (int k = 0; k < count; ++k) sweep(relaxation_, kinked);
  const Index vectors = length(diagonals_) + 4 * places_ / width_;
  problem.work +=
      count * kLine * static_cast<double>(vectors) + 4 * kEntryCost * static_cast<double>(size);

  Burst burst{1, 0, true, false};
  const double* move = field(kMove);
  const double longest = std::sqrt(linalg::dot(move, move, places_));
  if (!std::isfinite(longest)) {
    std::fill_n(field(kMove), places_, 0.0);
    return burst;
  }
  burst.changes = take_move(problem) / static_cast<Index>(count);
  const Subproblem::Distance after = problem.measure();
  if (after.is_met()) return burst;
  burst.rate = std::pow(after.largest() / before.largest(), 1 / count);

  // Far from the promised rate, with no better relaxation to try, the theory does not apply.
  const double gap = least_curvature(problem);
  const double best = gap > 0 && gap < 1 ? 2 / (1 + std::sqrt(gap * (2 - gap))) : 1;
  const bool improves = 2 - best < 0.8 * (2 - relaxation_) && best < 2 - 1e-3;
  relaxation_ = clip(best, relaxation_, 2 - 1e-4);
  burst.slow = !improves && -std::log(burst.rate) < promise / 8;
  if (improves) burst.rate = relaxation_ - 1;
  return burst;
}

// Returns how many entries joined or left the face.
Index Relaxation::take_move(Subproblem& problem) {
  const Region& region = problem.region;
  direction_.resize(problem.size());
  product_.resize(problem.size());
  Index changes = 0;
  for (Index j = 0; j < problem.size(); ++j) {
    const Index at = place_[j];
    const double move = direction_[j] = field(kMove)[at];
    if (move == 0) continue;
    double moved = clip(problem.step[j] + move, region.lower[j], region.upper[j]);
    if (region.weight[j] > 0 && move == field(kKink)[at]) moved = region.kink[j];
    if (move == field(kLower)[at]) moved = region.lower[j];
    if (move == field(kUpper)[at]) moved = region.upper[j];
    changes += region.is_free(j, moved) != region.is_free(j, problem.step[j]) ? 1 : 0;
    problem.step[j] = moved;
  }
  problem.hessian->multiply(direction_.data(), product_.data());
  linalg::add_multiple(1, product_.data(), problem.gradient.data(), problem.size());
  return changes;
}

// The slowest mode dominates a burst's move. Plain sweeps towards 0 remove what is rough in it,
// such as the lag between colours, and the Rayleigh quotient of the rest estimates the eigenvalue.
double Relaxation::least_curvature(Subproblem& problem) {
  for (Index j = 0; j < problem.size(); ++j) {
    const Index at = place_[j];
    const bool free = problem.region.is_free(j, problem.step[j]);
    field(kSlope)[at] = 0;
    field(kLower)[at] = free ? -kInfinity : 0;
    field(kUpper)[at] = free ? kInfinity : 0;
  }
  for (int k = 0; k < 6; ++k) sweep(1, false);
  double mass = 0;
  for (Index j = 0; j < problem.size(); ++j) {
    direction_[j] = field(kMove)[place_[j]];
    mass += problem.diagonal[j] * direction_[j] * direction_[j];
  }
  return problem.hessian->multiply(direction_.data(), product_.data()) / mass;
}

}  // namespace jaxcd::large
