// With d the diagonal and y the row's multiplier, dx = (force - y normal) / d, and the row gives y.
// An entry with d = 0 gives y instead, and the row then gives that entry.
#include <cmath>
#include <limits>

#include "separable/blocks.h"

namespace jaxcd::separable {
namespace {

constexpr double kEps = std::numeric_limits<double>::epsilon();
constexpr int kRounds = 8;

// Take y normal from the force until the row holds. As in Section, each round works on what the
// last left, so a step far smaller than the force keeps its digits. NaN if the system is singular.
template <class T>
double balance(const FaceBlock<T>& block, const double* inverse, double* force) {
  const T* normal = block.normal;
  double fall = block.softness, fall_terms = fall, y = 0;
#pragma omp simd reduction(+ : fall, fall_terms)
  for (Index j = 0; j < block.size; ++j) {
    const double term = normal[j] * inverse[j] * normal[j];
    fall += term;
    fall_terms += std::abs(term);
  }
  if (fall_terms == 0) return 0;
  for (int round = 0; round < kRounds; ++round) {
    double excess = -block.change - block.softness * y;
    double terms = std::abs(block.change) + std::abs(block.softness * y);
#pragma omp simd reduction(+ : excess, terms)
    for (Index j = 0; j < block.size; ++j) {
      const double term = normal[j] * force[j] * inverse[j];
      excess += term;
      terms += std::abs(term);
    }
    if (std::abs(excess) <= (round < 3 ? 2 : 16) * kEps * terms) return y;
    if (std::abs(fall) <= 8 * std::numeric_limits<T>::epsilon() * fall_terms) break;
    const double step = excess / fall, noise = round > 0 ? 4 * kEps : 0;
    for (Index j = 0; j < block.size; ++j) {
      const double left = force[j] - step * normal[j];
      force[j] = std::abs(left) <= noise * std::abs(force[j]) ? 0 : left;
    }
    y += step;
  }
  return std::numeric_limits<double>::quiet_NaN();
}

}  // namespace

template <class T>
bool solve_on_face(const FaceBlock<T>& block, double* work) {
  const Index size = block.size;
  double *inverse = work, *force = work + size;
  const auto* free = reinterpret_cast<const unsigned char*>(block.free);
  int flat = 0;
  double poison = 0;
#pragma omp simd reduction(| : flat) reduction(+ : poison)
  for (Index j = 0; j < size; ++j) {
    const double diagonal = double{block.curvature[j]} + (block.shift ? block.shift[j] : T{0});
    const double own = block.force[j];
    const bool is_free = free[j] != 0;
    inverse[j] = is_free && diagonal != 0 ? 1 / diagonal : 0;
    force[j] = is_free ? own : 0;
    flat |= static_cast<int>(is_free && diagonal == 0);
    poison += is_free ? diagonal * 0 : 0;
  }
  const auto is_flat = [&](Index j) { return block.free[j] && inverse[j] == 0; };
  const auto normal = [&](Index j) { return block.normal == nullptr ? 0.0 : block.normal[j]; };

  Index slack = -1;
  for (Index j = 0; flat != 0 && slack < 0 && j < size; ++j) {
    if (is_flat(j) && normal(j) != 0) slack = j;
  }
  double y = 0;
  if (slack >= 0) {
    y = force[slack] / normal(slack);
  } else if (block.normal != nullptr) {
    y = balance(block, inverse, force);
  }
  if (flat != 0) {
    const double tolerance = 16 * std::numeric_limits<T>::epsilon();
    double rest = block.change + block.softness * y;
    for (Index j = 0; j < size; ++j) {
      const double left = force[j] - (slack >= 0 ? y * normal(j) : 0);
      if (is_flat(j) && !(std::abs(left) <= tolerance * std::abs(force[j]))) return false;
      force[j] = left;
      rest -= normal(j) * left * inverse[j];
    }
    if (slack >= 0) {
      force[slack] = rest;
      inverse[slack] = 1 / normal(slack);
    }
  }
#pragma omp simd reduction(+ : poison)
  for (Index j = 0; j < size; ++j) {
    block.dx[j] = static_cast<T>(force[j] * inverse[j] + 0.0);
    poison += block.dx[j] * 0.0;
  }
  if (block.drow != nullptr) *block.drow = static_cast<T>(y);
  return poison == 0 && std::isfinite(static_cast<T>(y));
}

template bool solve_on_face(const FaceBlock<float>&, double*);
template bool solve_on_face(const FaceBlock<double>&, double*);

}  // namespace jaxcd::separable
