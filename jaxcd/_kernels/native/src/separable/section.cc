#include "separable/section.h"

#include <cmath>
#include <limits>

namespace jaxcd::separable {
namespace {

using Pack = Vector<double>;
constexpr Index kPack = kLanes<double>;
constexpr double kEps = std::numeric_limits<double>::epsilon();
constexpr double kInfinity = std::numeric_limits<double>::infinity();
constexpr int kNewtonPasses = 48;

}  // namespace

void Section::resize(Index size) {
  if (size == size_) return;
  size_ = size;
  width_ = padded(size);
  storage_.reserve(8 * width_);
  double* next = storage_;
  for (double** array : {&curvature, &normal, &lower, &upper, &slope, &x, &inverse_, &turn_}) {
    *array = next;
    next += width_;
  }
}

inline Section::Sums Section::evaluate(double t) {
  const double *normals = normal, *slopes = slope, *inverses = inverse_, *low = lower,
               *high = upper;
  double* to = x;
  Pack total{}, terms{}, fall{};
  for (Index j = 0, width = width_; j < width; j += kPack) {
    const Pack a = load(normals + j), inverse = load(inverses + j);
    const Pack wanted = -(load(slopes + j) + t * a) * inverse;
    const Pack inside = simd::max(load(low + j), simd::min(load(high + j), wanted));
    store(to + j, inside);
    total += a * inside;
    terms += simd::abs(a * inside);
    fall += inside == wanted ? a * a * inverse : Pack{};
  }
  return {simd::sum(total) - level_, simd::sum(terms) + std::abs(level_), simd::sum(fall)};
}

// After the first shift, a slope that cancels again is the trace of a zero, and `flush` makes it
// one.
void Section::shift(double t, bool flush) {
  const double noise = flush ? 2 * kEps : 0;
  for (Index j = 0; j < width_; j += kPack) {
    const Pack old = load(slope + j), moved = old + t * load(normal + j);
    store(slope + j, simd::abs(moved) <= noise * simd::abs(old) ? Pack{} : moved);
  }
  multiplier += t;
}

bool Section::newton(double eps) {
  double t = 0, least = -kInfinity, most = kInfinity;
  bool shifted = false;
  for (int pass = 0; pass < kNewtonPasses; ++pass) {
    const Sums sums = evaluate(t);
    // A point that is on the plane to the data's precision stays where it is.
    const double tolerance = std::max(2 * kEps, pass == 0 ? eps / 2 : eps * 0x1p-16);
    if (std::abs(sums.excess) <= tolerance * sums.terms && sums.terms < kInfinity) {
      shift(t, false);
      return true;
    }
    (sums.excess > 0 ? least : most) = t;
    double step = sums.excess / sums.fall;
    if (std::abs(step) <= 0x1p-30 * std::abs(t)) {
      shift(t, std::exchange(shifted, true));
      t = step;
      least = -kInfinity;
      most = kInfinity;
    } else if (least < t + step && t + step < most) {
      t += step;
    } else if (std::isfinite(most - least)) {
      t = least + (most - least) / 2;
    } else {
      // No entry is free. Go to where the first of those that can help would be.
      const double sign = sums.excess > 0 ? 1 : -1;
      Pack nearest = simd::splat(kInfinity), fall{};
      for (Index j = 0; j < width_; j += kPack) {
        const Pack a = load(normal + j), at = load(x + j);
        const Pack distance = -sign * (load(slope + j) + t * a + load(curvature + j) * at) / a;
        const Pack end = sign * a > 0 ? load(lower + j) : load(upper + j);
        const auto nearer = (a != 0) & (at != end) & (distance < nearest);
        nearest = nearer ? distance : nearest;
        fall = nearer ? a * a * load(inverse_ + j) : fall;
      }
      step = sign * simd::smallest(nearest) + sums.excess / simd::sum(fall);
      if (!std::isfinite(step) || t + step == t) return false;
      t += step;
    }
  }
  return false;
}

Status Section::minimise(double level, double eps) {
  level_ = level;
  multiplier = 0;
  Pack lane{};
  for (int r = 0; r < kPack; ++r) lane[r] = r;
  MaskOf<Pack> flat{};
  for (Index j = 0; j < width_; j += kPack) {
    const Pack own = load(curvature + j);
    store(inverse_ + j, own > 0 ? 1 / own : Pack{});
    flat |= (own == 0) & (lane < static_cast<double>(size_ - j));
  }
  if (!simd::any(flat) && newton(eps)) return Status::kConverged;
  return search_breakpoints(eps);
}

}  // namespace jaxcd::separable
