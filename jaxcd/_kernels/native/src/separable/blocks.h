// Boxes and sections under a diagonal Hessian, one block at a time.
#pragma once

#include "separable/section.h"

namespace jaxcd::separable {

// The entries of one block. `weight` and `kink` may be null, and so may `normal`, in a box.
template <class T>
struct Block {
  Index size;
  const T *curvature, *q, *lower, *upper, *weight, *kink, *start, *normal;
  T level;
  bool stays;  // at the feasible point nearest to the start
  T *x, *bound, *row;
};

// What blocks add up to.
struct Outcome {
  double value = 0, residual = 0;
  Status status = Status::kConverged;
  bool moved = false;

  void add(const Outcome& other);
};

template <class T>
Outcome minimise_box(const Block<T>& block);

// Needs curvatures that are not negative: see is_convex().
template <class T>
Outcome minimise_section(const Block<T>& block, Section& section);

template <class T>
bool is_convex(const Block<T>& block) {
  int negative = 0;
  for (Index j = 0; j < block.size; ++j) negative |= static_cast<int>(block.curvature[j] < 0);
  return negative == 0;
}

// One block of a FaceSystem. `normal` is null unless the block has a row that is active.
template <class T>
struct FaceBlock {
  Index size;
  const T *curvature, *shift, *force, *normal;
  const bool* free;
  T softness, change;
  T *dx, *drow;
};

// `work` has room for two values for each entry.
template <class T>
bool solve_on_face(const FaceBlock<T>& block, double* work);

}  // namespace jaxcd::separable
