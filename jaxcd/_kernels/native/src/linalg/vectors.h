// Loops over one or two arrays of doubles, and a way to share a range among threads.
#pragma once

#include <algorithm>

#include "core/simd.h"
#include "core/threads.h"

namespace jaxcd::linalg {

using Pack = Vector<double>;
inline constexpr Index kPack = kLanes<double>;

inline double dot(const double* a, const double* b, Index length) {
  Pack sums[4] = {};
  Index i = 0;
  for (; i + 4 * kPack <= length; i += 4 * kPack) {
    for (Index k = 0; k < 4; ++k) sums[k] += load(a + i + k * kPack) * load(b + i + k * kPack);
  }
  for (; i + kPack <= length; i += kPack) sums[0] += load(a + i) * load(b + i);
  double sum = simd::sum((sums[0] + sums[1]) + (sums[2] + sums[3]));
  for (; i < length; ++i) sum += a[i] * b[i];
  return sum;
}

// to += factor * from
template <class T>
void add_multiple(double factor, const T* from, double* to, Index length) {
#pragma omp simd
  for (Index i = 0; i < length; ++i) to[i] += factor * from[i];
}

// A loop that reads fewer numbers than this is not worth waking a thread for.
inline constexpr Index kWorthSharing = 100'000;

// Call body(begin, end) on consecutive parts of [0, length), of `grain` each. `work` is roughly the
// count of numbers read in all.
template <class Body>
void for_parts(Threads& threads, Index length, Index grain, Index work, const Body& body) {
  const Index parts = (length + grain - 1) / grain;
  const auto run = [&](Index part, int) {
    body(part * grain, std::min(length, (part + 1) * grain));
  };
  if (work >= kWorthSharing && parts > 1) return threads.for_each(parts, std::cref(run));
  for (Index part = 0; part < parts; ++part) run(part, 0);
}

}  // namespace jaxcd::linalg
