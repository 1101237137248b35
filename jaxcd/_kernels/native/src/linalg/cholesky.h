// A dense Cholesky factor that gains and loses rows.
#pragma once

#include <vector>

#include "core/threads.h"
#include "linalg/buffer.h"

namespace jaxcd::linalg {

// L, where L L' is a positive definite matrix M. It is stored by rows.
class Cholesky {
 public:
  Index size() const { return size_; }
  void clear() { size_ = 0; }

  // Rows for a larger M. The caller fills entries 0 to i of each new row i, then calls `extend`.
  double* const* make_room(Index size);

  // Factorise the new rows. If M is not definite, they are dropped and the result is false.
  bool extend(Threads& threads);

  // Remove row and column i of M.
  void erase(Index i);

  // Subtract `factor` times row and column `from` of M from row and column `to`, a later one.
  void subtract(Index from, double factor, Index to);

  // v = M^-1 v
  void solve(double* v) const;

 private:
  void solve_panel(Index begin, Index end, Index first, Index last);
  bool factorise_panel(Index begin, Index end);

  Index size_ = 0;
  Buffer storage_;
  std::vector<double*> rows_;
  std::vector<double> cosines_;
  std::vector<double> sines_;
};

}  // namespace jaxcd::linalg
