// Entries of a least-squares problem that are sure to stay on their bound or kink need not be read.
//
// If the residual moves by at most D, the gradient of entry j moves by at most |column j| D. So an
// entry whose gradient has a slack s sleeps until the residual may have moved s / |column j|.
// The `path` bounds the distance from the start of the pass: it is measured now and then, and each
// move adds |column| |d|. An entry that is read at a path p in one pass, and again at p' in a later
// one, has thus seen at most p + p' + the distances between the starts of those passes.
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
    // A measure costs about as much as moves that touch a quarter of the rows.
    const Index column = task.objective.matrix.stored() / size + 1;
    unmeasured_ = period_ = std::max<Index>(32, 2 * task.objective.matrix.rows / column);
    for (Index j = 0; j < size; ++j) {
      lengths_[j] = std::sqrt(task.diagonal[j] + std::max<T>(-task.objective.ridge[j], 0));
      stayed(j, Interval<T>::of(task.domain, j).slack(task.start[j], task.start_grad[j]));
    }
  }

  bool is_asleep(Index j) const { return before_ + path_ < waking_[j]; }
  void stayed(Index j, T slack) { waking_[j] = before_ - path_ + kShare * slack / lengths_[j]; }

  // Whether it is time to measure.
  bool moved(Index j, T d) {
    path_ += std::abs(d) * lengths_[j];
    waking_[j] = 0;
    return --unmeasured_ == 0;
  }

  void measure(const T* residual) {
    double sum = 0;
    const auto rows = static_cast<Index>(last_.size());
    const T* last = last_.data();
#pragma omp simd reduction(+ : sum)
    for (Index i = 0; i < rows; ++i) {
      const double change = residual[i] - last[i];
      sum += change * change;
    }
    path_ = std::sqrt(sum);
    unmeasured_ = period_;
  }

  void end_pass(const T* residual) {
    measure(residual);
    std::copy_n(residual, last_.size(), last_.begin());
    before_ += path_;
    path_ = 0;
  }

 private:
  static constexpr double kShare = 0.99;  // of the slack; the rest is for rounding

  std::vector<T> lengths_;
  std::vector<double> waking_;
  std::vector<T> last_;  // the residual at the start of this pass
  double before_ = 0;
  double path_ = 0;
  Index period_ = 0;  // in moves
  Index unmeasured_ = 0;
};

}  // namespace jaxcd::sweeps
