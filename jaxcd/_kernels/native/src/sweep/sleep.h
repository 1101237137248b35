// Entries of a least-squares problem that are sure to stay on their bound or kink need not be read.
//
// If the residual moves by at most D, the gradient of entry j moves by at most |column j| D. So an
// entry whose gradient has a slack s sleeps until the residual may have moved s / |column j|.
// Between the ends of passes that distance is measured. Within a pass it is at most the length of
// the path, the sum of |column| |d|. An entry that is read after a path p in one pass, and again
// after p' in a later one, has thus seen at most p + the distances between those passes' starts +
// p'.
#pragma once

#include <cmath>
#include <vector>

#include "sweep/rule.h"

namespace jaxcd::sweeps {

template <class T>
class Sleep {
 public:
  void start(const Task<T>& task, const T* residual) {
    const Index size = task.domain.size;
    lengths_.resize(size);
    waking_.resize(size);
    last_.assign(residual, residual + task.objective.matrix.rows);
    before_ = path_ = 0;
    for (Index j = 0; j < size; ++j) {
      lengths_[j] = std::sqrt(task.diagonal[j] + std::max<T>(-task.objective.ridge[j], 0));
      stayed(j, Interval<T>::of(task.domain, j).slack(task.start[j], task.start_grad[j]));
    }
  }

  bool is_asleep(Index j) const { return before_ + path_ < waking_[j]; }
  void stayed(Index j, T slack) { waking_[j] = before_ - path_ + kShare * slack / lengths_[j]; }
  void moved(Index j, T d) {
    path_ += std::abs(d) * lengths_[j];
    waking_[j] = 0;
  }

  void end_pass(const T* residual) {
    double sum = 0;
    const auto rows = static_cast<Index>(last_.size());
    T* last = last_.data();
#pragma omp simd reduction(+ : sum)
    for (Index i = 0; i < rows; ++i) {
      const double change = residual[i] - last[i];
      sum += change * change;
      last[i] = residual[i];
    }
    before_ += std::sqrt(sum);
    path_ = 0;
  }

 private:
  static constexpr double kShare = 0.99;  // of the slack; the rest is for rounding

  std::vector<T> lengths_;
  std::vector<double> waking_;
  std::vector<T> last_;  // the residual at the start of this pass
  double before_ = 0;
  double path_ = 0;
};

}  // namespace jaxcd::sweeps
