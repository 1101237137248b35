// The gradient while entries move: kept whole for a quadratic, and as the residual for squares.
//
// Both classes offer:
//   start()              take the state from the task's start
//   slope(j)             one entry of the gradient
//   move(j, d)           follow a change that was made to x[j]
//   whole()              all of the gradient
//   hessian(i, j)        an entry of the Hessian off its diagonal
//   bend(entries, d, m)  d'Hd for a step on some entries
//   refresh()            compute the state from x, which drops the rounding that has built up
//   finish()             write the result's value, gradient and cache, from x alone
#pragma once

#include <algorithm>
#include <functional>
#include <vector>

#include "core/array.h"
#include "sweep/sweep.h"

namespace jaxcd::sweeps {

// Call body(begin, end) on parts of a range, on several threads if the matrix is worth waking them.
template <class T, class Body>
void in_parts(Threads& threads, const Matrix<T>& matrix, Index length, Index grain,
              const Body& body) {
  constexpr Index kWorthSharing = 1U << 19U;
  if (matrix.stored() < kWorthSharing || length <= grain) return body(0, length);
  const auto run = [&](Index part, int) {
    body(part * grain, std::min(length, (part + 1) * grain));
  };
  threads.for_each((length + grain - 1) / grain, std::cref(run));
}

template <class T, class Columns>
class KeptGradient {
 public:
  static constexpr bool kSquares = false;

  KeptGradient(const Task<T>& task, const Result<T>& result, Threads& threads)
      : task_(task), result_(result), threads_(threads), size_(task.domain.size) {
    g_.reserve(size_);
    spread_.assign(size_, 0);
  }

  void start() {
    columns_ = Columns(task_.objective.matrix);
    std::copy_n(task_.start_grad, size_, &g_[0]);
  }

  T slope(Index j) const { return g_[j]; }
  void move(Index j, T d) { columns_.add(j, d, g_); }
  const T* whole() const { return g_; }
  T hessian(Index i, Index j) const { return columns_.at(i, j); }

  T bend(const Index* entries, const T* d, Index count) {
    T sum = 0;
    if constexpr (Columns::kDense) {
      for (Index j = 0; j < count; ++j) {
        T row = 0;
        for (Index i = 0; i < count; ++i) row += columns_.at(entries[i], entries[j]) * d[i];
        sum += d[j] * row;
      }
    } else {
      for (Index j = 0; j < count; ++j) spread_[entries[j]] = d[j];
      for (Index j = 0; j < count; ++j) sum += d[j] * columns_.dot(entries[j], spread_);
      for (Index j = 0; j < count; ++j) spread_[entries[j]] = 0;
    }
    return sum;
  }

  void refresh() {
    in_parts(threads_, task_.objective.matrix, size_, size_ / 16 + 1, [&](Index begin, Index end) {
      for (Index j = begin; j < end; ++j) g_[j] = columns_.dot(j, result_.x) + task_.objective.q[j];
    });
  }

  void finish() {
    refresh();
    double twice = 0;
    for (Index j = 0; j < size_; ++j) twice += result_.x[j] * (g_[j] + task_.objective.q[j]);
    *result_.value = twice / 2;
    std::copy_n(whole(), size_, result_.grad);
    std::copy_n(whole(), size_, result_.cache);
  }

 private:
  const Task<T>& task_;
  const Result<T>& result_;
  Threads& threads_;
  Index size_;
  Columns columns_;
  Array<T> g_;
  Array<T> spread_;  // zeros between calls
};

template <class T, class Columns>
class KeptResidual {
 public:
  static constexpr bool kSquares = true;

  KeptResidual(const Task<T>& task, const Result<T>& result, Threads& threads)
      : task_(task),
        objective_(task.objective),
        result_(result),
        threads_(threads),
        size_(task.domain.size),
        rows_(task.objective.matrix.rows) {
    residual_.reserve(rows_);
    shift_.assign(rows_, 0);
    // The most promising entry is often the same again, so its column of the Hessian is kept.
    if (task.order == nullptr && task.blocks == size_) slots_.resize(size_);
  }

  void start() {
    columns_ = Columns(objective_.matrix);
    take_residual(task_.start_cache);
    std::copy_n(task_.start_grad, size_, result_.grad);
    known_ = true;
    std::fill(slots_.begin(), slots_.end(), -1);
    used_ = 0;
    room_ = slots_.empty() ? 0 : std::min(size_, 2 * objective_.matrix.stored() / size_);
    products_.reserve(room_ * size_);
  }

  // Column j will soon be read.
  void expect(Index j) { columns_.expect(j); }

  T slope(Index j) {
    const T product = waiting_ < 0
                          ? columns_.dot(j, residual_)
                          : columns_.add_then_dot(waiting_, change_, residual_, j, threads_);
    waiting_ = -1;
    return completed(j, product);
  }

  // The residual follows at the next product, in the same loop.
  void move(Index j, T d) {
    residual();
    waiting_ = j;
    change_ = d;
    known_ = known_ && follow(j, d);
  }

  const T* residual() {
    if (waiting_ >= 0) columns_.add(waiting_, change_, residual_);
    waiting_ = -1;
    return residual_;
  }

  const T* whole() {
    if (known_) return result_.grad;
    multiply(residual(), result_.grad);
    for (Index j = 0; j < size_; ++j) result_.grad[j] = completed(j, result_.grad[j]);
    known_ = true;
    return result_.grad;
  }

  T hessian(Index i, Index j) const { return columns_.dot(i, j); }

  T bend(const Index* entries, const T* d, Index count) {
    T sum = 0;
    for (Index j = 0; j < count; ++j) {
      if (d[j] != 0) columns_.add(entries[j], d[j], shift_);
      sum += objective_.ridge[entries[j]] * d[j] * d[j];
    }
    return sum + columns_.drain(entries, count, shift_);
  }

  void refresh() {
    const T* x = result_.x;
    T* z = residual_;
    std::fill_n(z, rows_, T{0});
    if constexpr (Columns::kDense) {
      const Index grain = std::clamp<Index>((rows_ + 127) / 128 * 64, 256, 2048);
      in_parts(threads_, objective_.matrix, rows_, grain, [&](Index begin, Index end) {
        for (Index j = 0; j < size_; ++j) {
          if (x[j] != 0) columns_.add(j, x[j], z, begin, end);
        }
      });
    } else {
      for (Index j = 0; j < size_; ++j) {
        if (x[j] != 0) columns_.add(j, x[j], z);
      }
    }
    std::copy_n(z, rows_, result_.cache);
    take_residual(z);
  }

  void finish() {
    refresh();
    whole();
    double value = 0;
    for (Index i = 0; i < rows_; ++i) value += residual_[i] * residual_[i] / 2;
    for (Index j = 0; j < size_; ++j) {
      value += result_.x[j] * (objective_.q[j] + objective_.ridge[j] * result_.x[j] / 2);
    }
    *result_.value = value;
  }

 private:
  T completed(Index j, T product) const {
    return product + objective_.q[j] + objective_.ridge[j] * result_.x[j];
  }

  void take_residual(const T* z) {
    for (Index i = 0; i < rows_; ++i) residual_[i] = z[i] - objective_.b[i];
    waiting_ = -1;
    known_ = false;
  }

  // out = M'v
  void multiply(const T* v, T* out) {
    in_parts(threads_, objective_.matrix, size_, size_ / 16 + 1, [&](Index begin, Index end) {
      for (Index j = begin; j < end; ++j) out[j] = columns_.dot(j, v);
    });
  }

  // Bring the whole gradient up to date, if there is room for column j of the Hessian.
  bool follow(Index j, T d) {
    if (slots_.empty() || (slots_[j] < 0 && used_ == room_)) return false;
    if (slots_[j] < 0) {
      slots_[j] = used_++;
      columns_.add(j, 1, shift_);
      multiply(shift_, products_ + slots_[j] * size_);
      columns_.drain(&j, 1, shift_);
      products_[slots_[j] * size_ + j] += objective_.ridge[j];
    }
    const T* column = products_ + slots_[j] * size_;
    for (Index i = 0; i < size_; ++i) result_.grad[i] += d * column[i];
    return true;
  }

  const Task<T>& task_;
  const Objective<T>& objective_;
  const Result<T>& result_;
  Threads& threads_;
  Index size_;
  Index rows_;
  Columns columns_;
  Array<T> residual_;
  Array<T> shift_;      // zeros between calls
  Index waiting_ = -1;  // the entry whose move the residual lacks
  T change_ = 0;
  bool known_ = false;  // whether the result holds the gradient
  Array<T> products_;
  std::vector<Index> slots_;
  Index room_ = 0;
  Index used_ = 0;
};

}  // namespace jaxcd::sweeps
