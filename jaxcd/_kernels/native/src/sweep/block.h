// The scaled step of one block, as in jaxcd/_kernels/step.py.
#pragma once

#include <memory>
#include <vector>

#include "core/solver.h"
#include "sweep/rule.h"

namespace jaxcd::sweeps {

// One block of a family at a time. Its vectors are in the order of `entries`.
template <class T>
class Block {
 public:
  Block(const Domain<T>& whole, const Family<T>& family, Threads& threads);

  // Turn to the block at this place in the family, and read its part of `point`.
  void read(Index place, const T* point);

  // Minimise g'd + d'(metric / a)d / 2 and the kinks, which sets y = x + d. NaN if that fails.
  Terms<T> attempt(const T* metric, bool dense, T a);

  std::vector<Index> entries;
  std::vector<T> x, g, y, d;

 private:
  // What a solver is given. It may keep what it computed from an array whose address it sees
  // again, so each problem starts one element further on, and a new solver follows the last.
  struct Workspace {
    std::unique_ptr<Solver<T>> solver;
    std::vector<T> memory;
    Index problems = 0;
  };

  Terms<T> attempt_in_box(const T* metric, T a);
  void measure_rows();
  void pose(Workspace& space, const T* metric, bool dense, T a);
  T row_gap() const;

  const Domain<T>& whole_;
  const Family<T>& family_;
  Threads& threads_;
  std::vector<Index> members_, rows_;
  std::vector<T> values_, sizes_;  // C x, and |C| |x|
  std::vector<T> lo_, hi_;         // the limits of the rows, seen from x
  bool measured_ = false;
  bool inside_ = true;  // whether x meets its hard rows to rounding
  Problem<T> problem_;
  std::vector<T> answer_, bound_, row_;
  Workspace spaces_[2];  // for a diagonal metric, and for a dense one
};

}  // namespace jaxcd::sweeps
