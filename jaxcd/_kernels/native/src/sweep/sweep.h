// Passes over the blocks of a quadratic, in which one block after another takes a scaled step.
//
// The iterates are those of jaxcd/_methods/updates.py, to rounding.
#pragma once

#include <memory>
#include <vector>

#include "core/problem.h"
#include "core/threads.h"

namespace jaxcd::sweeps {

// `count` blocks of one group of the domain, which are part of a larger block.
struct Part {
  Index group = 0;
  Index count = 0;
};

// Blocks of one shape. Each joins `joined` blocks of the domain, its members.
template <class T>
struct Family {
  Index count = 0;
  Index joined = 0;
  Index width = 0;
  Index height = 0;
  bool paired = false;  // a turn moves two entries of a block that has one equation
  bool dense = false;   // whether a block's curvature is a matrix, or only a diagonal
  std::vector<Part> parts;
  const std::int32_t* members = nullptr;  // their places in their groups; null for 0, 1, 2, ...
  const T* curvature = nullptr;           // null if pairs read theirs from the objective

  Index member(Index place, Index k) const {
    return members == nullptr ? place * joined + k : members[place * joined + k];
  }
  const T* curvature_of(Index place) const {
    return curvature + place * width * (dense ? width : 1);
  }
};

// With a relaxation, curvatures are safe Hessians. Without, they are the metrics themselves.
// Without sigma and beta, every step has size 1.
template <class T>
struct Rule {
  const T* relaxation = nullptr;
  const T* sigma = nullptr;
  const T* beta = nullptr;
};

// Unlike elsewhere, a dense matrix of the objective is stored by columns. Rows have no weights.
// All indices are in range.
template <class T>
struct Task {
  Objective<T> objective;
  Domain<T> domain;
  const T* diagonal = nullptr;  // of the Hessian
  Rule<T> rule;

  Index blocks = 0;
  std::vector<Family<T>> families;
  const std::int32_t* family = nullptr;    // of each block; null if there is only one family
  const std::int32_t* position = nullptr;  // of each block in its family, likewise

  // Pass p takes the turns from p * turns on if `drawn`, and otherwise from 0 on.
  Index turns = 0;
  bool drawn = false;
  const std::int32_t* order = nullptr;  // the block of each turn; null for the most promising
  const std::int32_t* pairs = nullptr;  // two places within that block

  const T* start = nullptr;
  const T* start_grad = nullptr;
  const T* start_cache = nullptr;

  // Stop once no entry of x - prox(x - grad) exceeds `residual`, or one of x exceeds `reach`.
  // Both may be null if `most` is 1.
  Index most = 1;
  const T* residual = nullptr;
  const T* reach = nullptr;
};

// `cache` is the gradient, or for squares M x. `size` is the smallest step size in the last pass.
template <class T>
struct Result {
  T* x = nullptr;
  T* value = nullptr;
  T* grad = nullptr;
  T* cache = nullptr;
  T* size = nullptr;
  std::int32_t* passes = nullptr;
};

// It reads a task and writes a result, whose pointers may change from one run to the next.
class Sweeper {
 public:
  Sweeper() = default;
  Sweeper(const Sweeper&) = delete;
  Sweeper& operator=(const Sweeper&) = delete;
  Sweeper(Sweeper&&) = delete;
  Sweeper& operator=(Sweeper&&) = delete;
  virtual ~Sweeper() = default;

  virtual void run() = 0;
};

template <class T>
std::unique_ptr<Sweeper> make_sweeper(const Task<T>& task, const Result<T>& result,
                                      Threads& threads);

}  // namespace jaxcd::sweeps
