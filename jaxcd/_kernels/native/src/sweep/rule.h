// Scalings, step sizes and the step of one entry, as in jaxcd/_methods/ and jaxcd/_sets/box.py.
#pragma once

#include <algorithm>
#include <cmath>
#include <limits>

#include "sweep/sweep.h"

namespace jaxcd::sweeps {

template <class T>
inline constexpr T kEps = std::numeric_limits<T>::epsilon();
template <class T>
inline constexpr T kInfinity = std::numeric_limits<T>::infinity();

// A number beyond the scale of any problem, whose square is still finite.
template <class T>
T huge() {
  return std::pow(static_cast<double>(std::numeric_limits<T>::max()), 0.4);
}

template <class T>
T finite_part(T value) {
  return std::isfinite(value) ? value : 0;
}

template <class T>
T clip(T value, T lower, T upper) {
  return value <= lower ? lower : (value >= upper ? upper : value);
}

template <class T>
T largest(const T* values, Index count) {
  T top = 0;
  for (Index i = 0; i < count; ++i) top = std::max(top, std::abs(values[i]));
  return top;
}

// Whether a step is too short to be judged.
template <class T>
bool within_rounding(const T* d, const T* x, Index count) {
  for (Index i = 0; i < count; ++i) {
    if (!(std::abs(d[i]) <= 16 * kEps<T> * std::abs(x[i]))) return false;
  }
  return true;
}

// Of a step d in the metric M: d'Md, and the gap such that g'd and the change of the kinks sum to
// -d'Md - gap.
template <class T>
struct Terms {
  T norm = 0;
  T gap = 0;

  T promise() const { return norm / 2 + gap; }
};

// The limits of one entry, which costs weight |x - kink|.
template <class T>
struct Interval {
  T lower, upper, weight, kink;

  static Interval of(const Domain<T>& domain, Index j) {
    const bool bent = domain.weight != nullptr;
    return {domain.lower[j], domain.upper[j], bent ? domain.weight[j] : 0,
            bent ? domain.kink[j] : 0};
  }

  // The change of the cost from x to x + d, without cancellation.
  T change(T x, T d) const {
    if (weight == 0) return 0;
    const T offset = x - kink;
    if (std::abs(d) < std::abs(offset)) return offset > 0 ? weight * d : -weight * d;
    return weight * (std::abs(offset + d) - std::abs(offset));
  }

  // Whether x is on a bound or on the kink.
  bool holds(T x) const { return x <= lower || x >= upper || x == kink; }

  // By how much the gradient g may change before an entry at x would move. Below 0 if it moves.
  T slack(T x, T g) const {
    const T down = x <= lower ? kInfinity<T> : std::copysign(weight, kink - x) - g;
    const T up = x >= upper ? kInfinity<T> : std::copysign(weight, x - kink) + g;
    return std::min(down, up);
  }

  // The y of `entry_step` without a branch, for a finite g and a finite scaling 1 / metric. The
  // slopes on the two sides of the kink lead to two points, and the nearest to it between them
  // wins.
  T soft_threshold(T x, T g, T scaling) const {
    const T y = std::min(std::max(kink, x - (g + weight) * scaling), x - (g - weight) * scaling);
    return std::min(std::max(y, lower), upper);
  }
};

template <class T>
struct EntryStep {
  T y, d, bound;
};

// Minimise g d + metric d^2 / 2 and the cost of y = x + d.
template <class T>
[[gnu::always_inline]] inline EntryStep<T> entry_step(Interval<T> in, T x, T g, T metric) {
  T slope = 0;
  if (in.weight > 0) {
    // The minimiser is on the side of the kink to which it would move without the weight.
    const bool rising = -g >= (in.kink - x) * metric;
    const T middle = clip(in.kink, in.lower, in.upper);
    slope = in.kink <= in.lower || (rising && in.kink < in.upper) ? in.weight : -in.weight;
    (rising ? in.lower : in.upper) = middle;
  }
  const T free = -(g + slope) / metric;
  if (free <= in.lower - x) return {in.lower, in.lower - x, -(g + metric * (in.lower - x))};
  if (free >= in.upper - x) return {in.upper, in.upper - x, -(g + metric * (in.upper - x))};
  return {clip(x + free, in.lower, in.upper), free, slope};
}

template <class T>
Terms<T> entry_terms(const Interval<T>& in, T x, T metric, const EntryStep<T>& step) {
  return {step.d * (metric * step.d), std::abs(step.bound * step.d - in.change(x, step.d))};
}

// A rule with its numbers read.
template <class T>
class Search {
 public:
  Search() = default;
  explicit Search(const Rule<T>& rule)
      : newton_(rule.relaxation != nullptr), armijo_(rule.sigma != nullptr) {
    if (newton_) relaxation_ = *rule.relaxation > 0 ? *rule.relaxation : kNan<T>;
    if (!armijo_) return;
    kept_ = 1 - *rule.sigma;
    beta_ = *rule.beta;
    sound_ = *rule.sigma > 0 && *rule.sigma < 1 && beta_ > 0 && beta_ < 1;
  }

  // Write a block's metric, a matrix if `dense`. Newton's is the curvature over the relaxation,
  // with its diagonal raised where it is too small to give a finite step.
  void metric(const T* curvature, bool dense, const T* g, const T* x, Index width, T* out) const {
    const Index count = dense ? width * width : width;
    const Index stride = dense ? width + 1 : 1;
    std::copy_n(curvature, count, out);
    if (!newton_) return;
    const T size = largest(x, width);
    const T slope = largest(g, width);
    T flat = 1;
    for (Index i = 0; i < width; ++i) flat = std::max(flat, std::abs(out[i * stride]));
    if (slope > 0) flat = slope / (1024 * (size > 0 ? size : 1));
    for (Index i = 0; i < width; ++i) {
      T& own = out[i * stride];
      const T least = std::abs(g[i]) * (kEps<T> * kEps<T>) / std::max<T>(size, 1);
      own = own > 0 ? std::max(own, least) : flat;
    }
    for (Index i = 0; i < count; ++i) out[i] /= relaxation_;
  }

  T metric(T curvature, T g, T x) const {
    if (is_ample(curvature, g)) return curvature / relaxation_;
    T out;
    metric(&curvature, false, &g, &x, 1, &out);
    return out;
  }

  // 1 / metric for one entry, if its unit step is sure to be taken. Otherwise NaN.
  T trusted_scaling(T curvature, T g, T hessian) const {
    const bool taken = !armijo_ || (sound_ && hessian * relaxation_ <= 2 * kept_ * curvature);
    return is_ample(curvature, g) && taken ? relaxation_ / curvature : kNan<T>;
  }

  // Whether the unit step is sure to be taken, since the metric bounds the Hessian well enough.
  bool trusts_newton() const { return !armijo_ || (sound_ && newton_ && relaxation_ <= 2 * kept_); }

  // The step size, or 0 if there is none, and then y is x. `attempt(a)` writes y and d in the
  // metric over a and gives their terms. `remainder()` is d'Hd / 2.
  template <class Attempt, class Remainder>
  T find(const Attempt& attempt, const Remainder& remainder, bool trusted, const T* x, T* y,
         const T* d, Index width) const {
    T a = 1;
    for (; sound_; a *= beta_) {
      const Terms<T> terms = attempt(a);
      if (!armijo_ || (trusted && std::isfinite(terms.norm))) return a;
      const T rest = remainder();
      if (rest <= kept_ * terms.norm + terms.gap && std::isfinite(terms.norm)) return a;
      if (within_rounding(d, x, width) && std::isfinite(rest)) return a;
      if (!(a > smallest_)) break;
    }
    for (Index i = 0; i < width; ++i) y[i] = sound_ ? x[i] : kNan<T>;
    return 0;
  }

 private:
  static bool is_ample(T curvature, T g) { return curvature > std::abs(g) * (kEps<T> * kEps<T>); }

  bool newton_ = false;
  bool armijo_ = false;
  bool sound_ = true;
  T relaxation_ = 1;
  T kept_ = 1;
  T beta_ = 0;
  T smallest_ = 1 / huge<T>();
};

}  // namespace jaxcd::sweeps
