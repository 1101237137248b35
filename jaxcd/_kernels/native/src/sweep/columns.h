// The columns of a dense or a sparse matrix, with the same operations.
#pragma once

#include <algorithm>
#include <functional>

#include "core/simd.h"
#include "core/threads.h"

namespace jaxcd::sweeps {

// A matrix that is stored by columns.
template <class T>
class DenseColumns {
 public:
  static constexpr bool kDense = true;

  DenseColumns() = default;
  explicit DenseColumns(const Matrix<T>& matrix) : values_(matrix.values), rows_(matrix.rows) {}

  // Fetch this column during the next product. The processor finds a long one's stream by itself.
  void expect(Index j) { expected_ = is_short() ? column(j) : nullptr; }

  T at(Index i, Index j) const { return column(j)[i]; }
  T dot(Index j, const T* v) const { return product(v, column(j), rows_); }
  T dot(Index i, Index j) const { return dot(j, column(i)); }

  // v += factor * column j, on the rows from `begin` to `end`.
  void add(Index j, T factor, T* v, Index begin, Index end) const {
    const T* a = column(j);
#pragma omp simd
    for (Index i = begin; i < end; ++i) v[i] += factor * a[i];
  }
  void add(Index j, T factor, T* v) const { add(j, factor, v, 0, rows_); }

  // `add`, then the product with column `next`, which comes from further away in memory.
  T add_then_dot(Index j, T factor, T* v, Index next, Threads& threads) const {
    if (is_short()) return in_one_loop(j, factor, v, next);
    const auto on_rows = [&](Index begin, Index end) {
      add(j, factor, v, begin, end);
      return product(v + begin, column(next) + begin, end - begin);
    };
    if (rows_ * sizeof(T) < kShared) return on_rows(0, rows_);
    const Index ends[] = {0, rows_ / 64 * 32, rows_};
    T halves[2];
    const auto half = [&](Index k, int) { halves[k] = on_rows(ends[k], ends[k + 1]); };
    threads.for_each(2, std::cref(half));
    return halves[0] + halves[1];
  }

  // The squared length of a sum of columns in `v`, which is left at zero.
  T drain(const Index* /*columns*/, Index /*count*/, T* v) const {
    const T sum = product(v, v, rows_);
    std::fill_n(v, rows_, T{0});
    return sum;
  }

 private:
  // In bytes: a column that shares the first cache with two more, and one whose halves each take
  // longer than it takes two threads to meet.
  static constexpr std::size_t kShort = 1U << 13U;
  static constexpr std::size_t kShared = 1U << 17U;

  bool is_short() const { return rows_ * sizeof(T) <= kShort; }
  const T* column(Index j) const { return values_ + j * rows_; }

  T product(const T* v, const T* b, Index rows) const {
    return total([&](Index i) { return load(v + i); }, [&](Index i) { return v[i]; }, b, rows);
  }

  // The arithmetic on the first column hides behind the wait for the second.
  T in_one_loop(Index j, T factor, T* v, Index next) const {
    const T* a = column(j);
    const auto lanes = [&](Index i) {
      const Vector<T> sum = load(v + i) + factor * load(a + i);
      store(v + i, sum);
      return sum;
    };
    return total(lanes, [&](Index i) { return v[i] += factor * a[i]; }, column(next), rows_);
  }

  // The product of b with a vector that is read by whole lanes, and then entry by entry.
  template <class Lanes, class Entry>
  [[gnu::always_inline]] T total(const Lanes& lanes, const Entry& entry, const T* b,
                                 Index rows) const {
    constexpr Index kStep = kLanes<T>;
    const T* ahead = expected_ != nullptr ? expected_ : b;
    T sum = 0;
    Index i = 0;
    if (rows >= kStep) {
      Vector<T> sums[4] = {};
      for (; i + 4 * kStep <= rows; i += 4 * kStep) {
#pragma GCC unroll 4
        for (Index k = 0; k < 4; ++k) {
          __builtin_prefetch(ahead + i + k * kStep, 0, 2);
          sums[k] += lanes(i + k * kStep) * load(b + i + k * kStep);
        }
      }
      for (; i + kStep <= rows; i += kStep) {
        __builtin_prefetch(ahead + i, 0, 2);
        sums[0] += lanes(i) * load(b + i);
      }
      sum = simd::sum((sums[0] + sums[1]) + (sums[2] + sums[3]));
    }
    for (; i < rows; ++i) sum += entry(i) * b[i];
    return sum;
  }

  const T* values_ = nullptr;
  const T* expected_ = nullptr;
  Index rows_ = 0;
};

template <class T>
class SparseColumns {
 public:
  static constexpr bool kDense = false;

  SparseColumns() = default;
  explicit SparseColumns(const Matrix<T>& matrix)
      : values_(matrix.values), index_(matrix.index), starts_(matrix.starts) {}

  void expect(Index j) const {
    __builtin_prefetch(values_ + starts_[j]);
    __builtin_prefetch(index_ + starts_[j]);
  }

  T at(Index i, Index j) const {
    const std::int32_t* end = index_ + starts_[j + 1];
    const std::int32_t* found = std::lower_bound(index_ + starts_[j], end, i);
    return found != end && *found == i ? values_[found - index_] : 0;
  }

  T dot(Index j, const T* v) const {
    T sums[4] = {};
    Index k = starts_[j];
    const Index end = starts_[j + 1];
    for (; k + 4 <= end; k += 4) {
#pragma GCC unroll 4
      for (Index s = 0; s < 4; ++s) sums[s] += values_[k + s] * v[index_[k + s]];
    }
    for (; k < end; ++k) sums[0] += values_[k] * v[index_[k]];
    return (sums[0] + sums[1]) + (sums[2] + sums[3]);
  }

  T dot(Index i, Index j) const {
    T sum = 0;
    for (Index a = starts_[i], b = starts_[j]; a < starts_[i + 1] && b < starts_[j + 1];) {
      const std::int32_t left = index_[a];
      const std::int32_t right = index_[b];
      if (left == right) sum += values_[a] * values_[b];
      a += static_cast<Index>(left <= right);
      b += static_cast<Index>(right <= left);
    }
    return sum;
  }

  void add(Index j, T factor, T* v) const {
    const Index end = starts_[j + 1];
#pragma GCC unroll 4
    for (Index k = starts_[j]; k < end; ++k) v[index_[k]] += factor * values_[k];
  }

  T add_then_dot(Index j, T factor, T* v, Index next, Threads& /*threads*/) const {
    add(j, factor, v);
    return dot(next, v);
  }

  T drain(const Index* columns, Index count, T* v) const {
    T sum = 0;
    for (Index c = 0; c < count; ++c) {
      for (Index k = starts_[columns[c]]; k < starts_[columns[c] + 1]; ++k) {
        sum += v[index_[k]] * v[index_[k]];
        v[index_[k]] = 0;
      }
    }
    return sum;
  }

 private:
  const T* values_ = nullptr;
  const std::int32_t* index_ = nullptr;
  const std::int32_t* starts_ = nullptr;
};

}  // namespace jaxcd::sweeps
