#include "separable/blocks.h"

#include <cmath>
#include <limits>

#include "core/widen.h"

namespace jaxcd::separable {
namespace {

using Pack = Vector<double>;
using Mask = MaskOf<Pack>;
constexpr Index kPack = kLanes<double>;
constexpr double kInfinity = std::numeric_limits<double>::infinity();

int severity(Status status) {
  constexpr int kOrder[] = {0, 1, 2, 4, 3, 5};  // an empty set outranks a ray
  return kOrder[static_cast<int>(status)];
}

Pack clip(Pack v, Pack lower, Pack upper) { return simd::max(lower, simd::min(upper, v)); }

// Lanes past the end hold zeros.
template <class T>
[[gnu::always_inline]] inline Pack read(const T* from, Index j, Index size) {
  return j + kPack <= size ? simd::widen(from + j) : simd::widen_first(from + j, size - j);
}

// Gives the values as they were written, in the data's precision.
template <class T>
[[gnu::always_inline]] inline Pack write(Pack values, T* to, Index j, Index size) {
  typedef T Narrow __attribute__((vector_size(kPack * sizeof(T))));
  const Narrow narrow = __builtin_convertvector(values + 0.0, Narrow);
  if (j + kPack <= size) {
    std::memcpy(to + j, &narrow, sizeof(narrow));
  } else {
    for (Index r = 0; r < size - j; ++r) to[j + r] = narrow[r];
  }
  return __builtin_convertvector(narrow, Pack);
}

// One pack of entries. The faults found in them, and their share of the outcome, add up in a Tally.
struct Entries {
  Pack curvature, q, lower, upper, start, weight, kink;
};

template <class T>
[[gnu::always_inline]] inline Entries read_entries(const Block<T>& block, Index j) {
  const Index size = block.size;
  const bool kinked = block.weight != nullptr;
  return {read(block.curvature, j, size),
          read(block.q, j, size),
          read(block.lower, j, size),
          read(block.upper, j, size),
          read(block.start, j, size),
          kinked ? read(block.weight, j, size) : Pack{},
          kinked ? read(block.kink, j, size) : Pack{}};
}

struct Tally {
  // Each is 0 until its fault is seen. One comparison at the end then serves them all.
  Pack poison{}, crossed{}, value{}, residual{}, moved{};

  [[gnu::always_inline]] void check(const Entries& e) {
    poison += e.curvature * 0.0 + e.q * 0.0 + e.start * 0.0 + e.weight * 0.0 + e.kink * 0.0;
    // NaN, or infinities of one sign, leave no room either.
    crossed = e.upper - e.lower >= 0 ? crossed : simd::splat(1.0);
    poison =
        (e.lower == e.lower) & (e.upper == e.upper) & (e.weight >= 0) ? poison : simd::splat(1.0);
  }

  // `slope` is q, plus the row's part. Gives the multiplier of the bound or the kink.
  [[gnu::always_inline]] Pack add(const Entries& e, Pack x, Pack slope, double eps) {
    const Pack force = -(e.curvature * x + slope), infinity = simd::splat(kInfinity);
    value += (0.5 * e.curvature * x + e.q) * x + e.weight * simd::abs(x - e.kink);
    const Pack move = clip(e.kink - x, force - e.weight, force + e.weight);
    residual = simd::max(residual, simd::abs(clip(move, e.lower - x, e.upper - x)));
    moved = simd::max(moved, simd::abs(x - e.start) - 8 * eps * simd::abs(x));
    poison += x * 0.0;
    const Pack least = x <= e.lower ? -infinity : x <= e.kink ? -e.weight : e.weight;
    const Pack most = x >= e.upper ? infinity : x < e.kink ? -e.weight : e.weight;
    return clip(force, least, most);
  }

  [[gnu::always_inline]] Status fault() const {
    if (simd::sum(poison + crossed) == 0) return Status::kConverged;
    return simd::sum(poison) == 0 ? Status::kInfeasible : Status::kNonfinite;
  }

  [[gnu::always_inline]] Outcome outcome(Status status) const {
    return {simd::sum(value), simd::largest(residual), status, simd::largest(moved) > 0};
  }
};

// Without upward curvature: go downhill from the start, from break to break, until both ways rise.
Pack slide(const Entries& e) {
  Pack x = clip(e.start, e.lower, e.upper);
  for (int piece = 0; piece < 2; ++piece) {
    const Pack slope = e.curvature == 0 ? e.q : e.curvature * x + e.q;
    const Mask kinked = e.weight > 0;
    const Mask up = slope + (x < e.kink ? -e.weight : e.weight) < 0;
    const Mask down = slope + (x <= e.kink ? -e.weight : e.weight) > 0;
    const Pack above = kinked & (x < e.kink) ? simd::min(e.kink, e.upper) : e.upper;
    const Pack below = kinked & (x > e.kink) ? simd::max(e.kink, e.lower) : e.lower;
    x = up ? above : down ? below : x;
  }
  return x;
}

template <class T>
void read_section(const Block<T>& block, Section& section, Tally& tally) {
  section.resize(block.size);
  for (Index j = 0; j < block.size; j += kPack) {
    const Entries e = read_entries(block, j);
    const Pack normal = read(block.normal, j, block.size);
    tally.check(e);
    tally.poison += normal * 0.0;
    store(section.curvature + j, e.curvature);
    store(section.slope + j, e.q);
    store(section.lower + j, e.lower);
    store(section.upper + j, e.upper);
    store(section.normal + j, normal);
    store(section.x + j, e.start);
  }
}

// Replace x by the feasible point nearest to the start. True if that is the same point.
template <class T>
bool stay_in_section(const Block<T>& block, Section& section) {
  const double eps = std::numeric_limits<T>::epsilon(), multiplier = section.multiplier;
  std::copy_n(section.x, block.size, block.x);
  for (Index j = 0; j < block.size; ++j) {
    section.curvature[j] = 1;
    section.slope[j] = -block.start[j];
  }
  section.minimise(block.level, eps);
  section.multiplier = multiplier;
  bool same = true;
  for (Index j = 0; j < block.size; ++j) {
    section.slope[j] = block.q[j] + multiplier * block.normal[j];
    same = same && std::abs(section.x[j] - block.x[j]) <= 8 * eps * std::abs(section.x[j]);
  }
  return same;
}

}  // namespace

void Outcome::add(const Outcome& other) {
  value += other.value;
  residual = std::max(residual, other.residual);
  moved = moved || other.moved;
  if (severity(other.status) > severity(status)) status = other.status;
}

template <class T>
Outcome minimise_box(const Block<T>& block) {
  const double eps = std::numeric_limits<T>::epsilon();
  Tally tally;
  Mask endless{}, stopped{};
  for (Index j = 0; j < block.size; j += kPack) {
    const Entries e = read_entries(block, j);
    tally.check(e);
    const Pack inside = clip(e.start, e.lower, e.upper);
    Pack x = clip(e.kink, (-e.q - e.weight) / e.curvature, (e.weight - e.q) / e.curvature);
    x = clip(x, e.lower, e.upper);
    if (simd::any(e.curvature <= 0)) {
      const Pack end = slide(e);
      const Mask flat = e.curvature <= 0, ray = flat & (simd::abs(end) == kInfinity);
      endless |= ray;
      x = ray ? inside : flat ? end : x;
    }
    if (block.stays) {
      stopped |= simd::abs(x - inside) > 8 * eps * simd::abs(inside);
      x = inside;
    }
    // Crossed infinite bounds are a fault already, and must not count as another.
    x = e.upper - e.lower >= 0 ? x : Pack{};
    write(tally.add(e, write(x, block.x, j, block.size), e.q, eps), block.bound, j, block.size);
  }
  Status status = tally.fault();
  if (status == Status::kConverged && simd::any(endless | stopped)) {
    status = block.stays ? Status::kMaxSteps : Status::kUnbounded;
  }
  return tally.outcome(status);
}

template <class T>
Outcome minimise_section(const Block<T>& block, Section& section) {
  const double eps = std::numeric_limits<T>::epsilon();
  Tally tally;
  read_section(block, section, tally);
  Status status = std::isnan(block.level) ? Status::kNonfinite : tally.fault();
  if (status == Status::kConverged) {
    status = std::isinf(block.level) ? Status::kInfeasible : section.minimise(block.level, eps);
  }
  if (status == Status::kNonfinite || status == Status::kInfeasible) return {0, 0, status, false};
  if (block.stays || status != Status::kConverged) {
    const bool optimal = stay_in_section(block, section) && status == Status::kConverged;
    if (block.stays && !optimal) status = Status::kMaxSteps;
  }
  for (Index j = 0; j < block.size; j += kPack) {
    const Entries e{read(block.curvature, j, block.size),
                    read(block.q, j, block.size),
                    load(section.lower + j),
                    load(section.upper + j),
                    read(block.start, j, block.size),
                    Pack{},
                    Pack{}};
    const Pack x = write(load(section.x + j), block.x, j, block.size);
    write(tally.add(e, x, load(section.slope + j), eps), block.bound, j, block.size);
  }
  *block.row = static_cast<T>(section.multiplier);
  const Outcome outcome = tally.outcome(status);
  return std::isnan(outcome.value) ? Outcome{0, 0, Status::kNonfinite, false} : outcome;
}

template Outcome minimise_box(const Block<float>&);
template Outcome minimise_box(const Block<double>&);
template Outcome minimise_section(const Block<float>&, Section&);
template Outcome minimise_section(const Block<double>&, Section&);

}  // namespace jaxcd::separable
