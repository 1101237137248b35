// The model of a quadratic with a dense matrix, of which only the symmetric part counts.
#include <atomic>

#include "large/model.h"
#include "large/table.h"
#include "linalg/vectors.h"

namespace jaxcd::large {
namespace {

template <class T>
class DenseSymmetric final : public Model {
 public:
  DenseSymmetric(const Matrix<T>& matrix, Values own_ridge, Threads& threads)
      : values_(matrix.values), order_(matrix.rows), threads_(threads), table_(threads) {
    ridge = std::move(own_ridge);
    rows = size();
    stored = static_cast<double>(order_ * order_);
    diagonal = ridge;
    for (Index j = 0; j < order_; ++j) diagonal[j] += row(j)[j];
    inspect();
  }

  void apply(const double* v, double* out, double* terms) override {
    combination_.clear();
    for (Index j = 0; j < order_; ++j) combination_.add(row(j), v[j], std::abs(v[j]));
    combination_.evaluate(threads_, order_, out, terms);
    if (symmetric_) return;
    linalg::for_parts(threads_, order_, 64, order_ * order_, [&](Index begin, Index end) {
      for (Index i = begin; i < end; ++i) {
        const T* own = row(i);
        double sum = 0;
        double sizes = 0;
#pragma omp simd reduction(+ : sum, sizes)
        for (Index j = 0; j < order_; ++j) {
          sum += own[j] * v[j];
          sizes += std::abs(own[j] * v[j]);
        }
        out[i] = (out[i] + sum) / 2;
        if (terms != nullptr) terms[i] = (terms[i] + sizes) / 2;
      }
    });
  }

  Hessian& restrict_to(const Indices& entries) override {
    if (entries != entries_ || table_.size() == 0) {
      entries_ = entries;
      table_.build(*this, {}, length(entries), length(entries));
    }
    return table_;
  }

  // What the table is built from. Its entries are always all of the working set.
  void fill(const Indices& /*all*/, Index /*first*/, double* const* out) {
    const Index count = length(entries_);
    linalg::for_parts(threads_, count, 16, 4 * count * count, [&](Index begin, Index end) {
      for (Index a = begin; a < end; ++a) {
        const Index i = entries_[a];
        for (Index b = 0; b < a; ++b) out[a][b] = at(i, entries_[b]);
        out[a][a] = diagonal[i];
      }
    });
  }

 private:
  const T* row(Index i) const { return values_ + i * order_; }

  double at(Index i, Index j) const {
    if (i >= order_ || j >= order_) return 0;
    return symmetric_ ? row(i)[j] : (static_cast<double>(row(i)[j]) + row(j)[i]) / 2;
  }

  // One pass finds whether all is finite, and whether the triangles agree to a rounding. If they
  // do, later passes read only the rows of entries that are not 0.
  void inspect() {
    constexpr Index kSide = 64;
    std::atomic<bool> symmetric{true};
    std::atomic<bool> finite{true};
    linalg::for_parts(threads_, order_, kSide, order_ * order_, [&](Index top, Index bottom) {
      T mirrored[kSide][kSide];
      T excess = 0;
      T zero = 0;
      for (Index left = top; left < order_; left += kSide) {
        const Index width = std::min(kSide, order_ - left);
        for (Index j = 0; j < width; ++j) {
          const T* from = row(left + j) + top;
          if (left + j + 8 < order_) {
            for (Index i = 0; i < bottom - top; i += 8) __builtin_prefetch(from + 8 * order_ + i);
          }
          for (Index i = 0; i < bottom - top; ++i) mirrored[i][j] = from[i];
        }
        for (Index i = top; i < bottom; ++i) {
          const T* own = row(i) + left;
#pragma omp simd reduction(+ : excess, zero)
          for (Index j = 0; j < width; ++j) {
            const T gap = std::abs(own[j] - mirrored[i - top][j]);
            excess += gap > 2 * std::numeric_limits<T>::epsilon() * std::abs(own[j]) ? gap : 0;
            zero += gap * 0;
          }
        }
      }
      if (excess > 0) symmetric = false;
      if (zero != 0) finite = false;
    });
    symmetric_ = symmetric;
    if (!finite) diagonal[0] = kInfinity;
  }

  const T* values_;
  Index order_;
  bool symmetric_ = false;
  Threads& threads_;
  Indices entries_;
  Table table_;
  linalg::Combination<T> combination_;
};

}  // namespace

template <class T>
std::unique_ptr<Model> make_dense_symmetric(const Matrix<T>& matrix, Values ridge,
                                            Threads& threads) {
  return std::make_unique<DenseSymmetric<T>>(matrix, std::move(ridge), threads);
}

template std::unique_ptr<Model> make_dense_symmetric(const Matrix<float>&, Values, Threads&);
template std::unique_ptr<Model> make_dense_symmetric(const Matrix<double>&, Values, Threads&);

}  // namespace jaxcd::large
