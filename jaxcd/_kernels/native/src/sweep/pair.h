// The scaled step on two entries of a block with one equation, as in jaxcd/_methods/pair.py.
#pragma once

#include "sweep/rule.h"

namespace jaxcd::sweeps {

// Matrices are 2 x 2, by rows.
template <class T>
T quadratic_form(const T* matrix, const T* v) {
  return v[0] * (matrix[0] * v[0] + matrix[1] * v[1]) +
         v[1] * (matrix[2] * v[0] + matrix[3] * v[1]);
}

// A move keeps normal'd = 0. That leaves a line, or the plane if the equation holds neither entry.
template <class T>
class Pair {
 public:
  Pair(const Interval<T>* limits, const T* normal, const T* x, const T* g)
      : limits_(limits), x_(x), g_(g), tied_(normal[0] != 0 || normal[1] != 0) {
    if (!tied_) return;
    const T top = largest(normal, 2);
    const T slope = g[0] * (normal[1] / top) - g[1] * (normal[0] / top);
    const T sign = slope > 0 ? -1 : 1;
    line_[0] = sign * normal[1] / top;
    line_[1] = -sign * normal[0] / top;
    fall_ = std::abs(slope);
    for (int i = 0; i < 2; ++i) {
      end_[i] = line_[i] > 0 ? limits[i].upper : limits[i].lower;
      if (line_[i] != 0) room_[i] = (end_[i] - x[i]) / line_[i];
    }
  }

  // Whether a bound stops the move at once, whatever the metric.
  bool is_blocked() const { return room_[0] == 0 || room_[1] == 0; }

  // A safe stand-in for the Hessian. On a line, only the curvature along it counts.
  void curvature(const T* hessian, T* out) const {
    static const T least = std::pow(static_cast<double>(kEps<T>), 0.7);
    T h[4];
    std::transform(hessian, hessian + 4, h, finite_part<T>);
    out[0] = std::abs(h[0]);
    out[3] = std::abs(h[3]);
    if (tied_) {
      const T first = line_[0] * line_[0];
      const T second = line_[1] * line_[1];
      const T floor = least * (first * out[0] + second * out[3]);
      out[0] = out[3] = std::max(std::abs(quadratic_form(h, line_)), floor) / (first + second);
      out[1] = out[2] = 0;
    } else {
      const T most = (1 - least) * std::sqrt(out[0]) * std::sqrt(out[3]);
      out[1] = out[2] = clip(h[1], -most, most);
    }
  }

  Terms<T> attempt(const T* metric, T a, T* y, T* d) const {
    const T scaled[] = {metric[0] / a, metric[1] / a, metric[2] / a, metric[3] / a};
    const T fall = tied_ ? on_line(scaled, y, d) : in_plane(scaled, y, d);
    const T norm = quadratic_form(scaled, d);
    return {norm, std::max<T>(fall - norm, 0)};
  }

 private:
  // Both give -g'd.
  T on_line(const T* metric, T* y, T* d) const {
    const T free = fall_ / quadratic_form(metric, line_);
    const T nearest = std::min(room_[0], room_[1]);
    const T length = nearest <= free ? nearest : free;
    for (int i = 0; i < 2; ++i) {
      d[i] = length * line_[i];
      const bool ends = room_[i] <= length && room_[i] < kInfinity<T>;
      y[i] = ends ? end_[i] : clip(x_[i] + d[i], limits_[i].lower, limits_[i].upper);
    }
    return length * fall_;
  }

  // Solve with the second entry unbounded. If that entry is then out of bounds, it lies on that
  // bound at the minimum, and the first is solved again.
  T in_plane(const T* metric, T* y, T* d) const {
    const T cross = metric[1];
    const T ratio = cross / metric[3];
    auto first = entry_step(limits_[0], x_[0], g_[0] - ratio * g_[1], metric[0] - cross * ratio);
    const auto second = entry_step(limits_[1], x_[1], g_[1] + cross * first.d, metric[3]);
    first = entry_step(limits_[0], x_[0], g_[0] + cross * second.d, metric[0]);
    y[0] = first.y;
    y[1] = second.y;
    d[0] = first.d;
    d[1] = second.d;
    return -g_[0] * d[0] - g_[1] * d[1];
  }

  const Interval<T>* limits_;
  const T* x_;
  const T* g_;
  bool tied_;
  T line_[2] = {};  // downhill
  T fall_ = 0;      // the slope along it, negated
  T end_[2] = {};
  T room_[2] = {kInfinity<T>, kInfinity<T>};
};

}  // namespace jaxcd::sweeps
