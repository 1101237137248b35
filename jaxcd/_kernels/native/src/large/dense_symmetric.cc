// The model of a quadratic with a dense matrix, of which only the symmetric part counts.
#include <atomic>

#include "large/model.h"
#include "linalg/buffer.h"
#include "linalg/products.h"
#include "linalg/vectors.h"

namespace jaxcd::large {
namespace {

constexpr Index kSide = 64;  // of a tile that is compared with its mirror image

// It is also the Hessian of its working set, and reads whole rows for it. The moves of a sweep
// collect in `lag`, as M d.
template <class T>
class DenseSymmetric final : public Model, public Hessian {
 public:
  DenseSymmetric(const Matrix<T>& matrix, Values own_ridge, Threads& threads)
      : values_(matrix.values), order_(matrix.rows), threads_(threads), lag_(own_ridge.size()) {
    ridge = std::move(own_ridge);
    rows = size();
    stored = static_cast<double>(order_ * order_);
    diagonal = ridge;
    for (Index j = 0; j < order_; ++j) diagonal[j] += row(j)[j];
    if (!inspect()) symmetrise();
  }

  void apply(const double* v, double* out, double* terms) override {
    combination_.clear();
    for (Index j = 0; j < order_; ++j) combination_.add(row(j), v[j], std::abs(v[j]));
    combination_.evaluate(threads_, order_, out, terms);
  }

  Hessian& restrict_to(const Indices& entries) override {
    entries_ = entries;
    return *this;
  }

  Costs costs() const override {
    const auto size = static_cast<double>(entries_.size());
    const double column = streamed(static_cast<double>(order_), size);
    return {column, std::min(2 * column / size, 32.0) + 4, length(entries_)};
  }

  double multiply(const double* p, double* out) override {
    const Index count = length(entries_);
    combination_.clear();
    for (Index a = 0; a < count; ++a) {
      out[a] = ridge[entries_[a]] * p[a];
      if (entries_[a] < order_) combination_.add(row(entries_[a]), p[a], std::abs(p[a]));
    }
    combination_.evaluate(threads_, order_, lag_.data());
    settle(out);
    return linalg::dot(p, out, count);
  }

  void fill(const Indices& entries, Index first, double* const* out) override {
    chosen_.clear();
    for (const Index a : entries) chosen_.push_back(entries_[a]);
    const Index count = length(entries) - first;
    linalg::for_parts(threads_, count, 16, 8 * count * length(entries),
                      [&](Index begin, Index end) {
                        for (Index a = first + begin; a < first + end; ++a) {
                          const Index i = chosen_[a];
                          for (Index b = 0; b < a; ++b) out[a][b] = at(i, chosen_[b]);
                          out[a][a] = diagonal[i];
                        }
                      });
  }

  double entry(Index i, Index j) const override { return at(entries_[i], entries_[j]); }

  double slope(Index j, const double* gradient) const override {
    return gradient[j] + lag_[entries_[j]];
  }

  void move(Index j, double change, double* gradient) override {
    gradient[j] += ridge[entries_[j]] * change;
    if (entries_[j] < order_) linalg::add_multiple(change, row(entries_[j]), lag_.data(), order_);
  }

  void settle(double* gradient) override {
    for (Index a = 0; a < length(entries_); ++a) gradient[a] += lag_[entries_[a]];
    std::fill(lag_.begin(), lag_.end(), 0.0);
  }

 private:
  const T* row(Index i) const { return values_ + i * order_; }
  double at(Index i, Index j) const { return i < order_ && j < order_ ? row(i)[j] : 0; }

  // Call visit(i, left, own, mirrored, width) on each row of each tile on or above the diagonal, or
  // of `every` tile. `mirrored` holds the matching part of column i.
  template <class Visit>
  void for_tiles(bool every, const Visit& visit) const {
    linalg::for_parts(threads_, order_, kSide, order_ * order_, [&](Index top, Index bottom) {
      T mirrored[kSide][kSide];
      for (Index left = every ? 0 : top; left < order_; left += kSide) {
        const Index width = std::min(kSide, order_ - left);
        for (Index j = 0; j < width; ++j) {
          const T* from = row(left + j) + top;
          for (Index i = 0; left + j + 8 < order_ && i < bottom - top; i += 8) {
            __builtin_prefetch(from + 8 * order_ + i);
          }
          for (Index i = 0; i < bottom - top; ++i) mirrored[i][j] = from[i];
        }
        for (Index i = top; i < bottom; ++i)
          visit(i, left, row(i) + left, mirrored[i - top], width);
      }
    });
  }

  // One pass finds whether all is finite, and whether the triangles agree to a rounding or two.
  bool inspect() {
    std::atomic<bool> symmetric{true};
    std::atomic<bool> finite{true};
    for_tiles(false, [&](Index, Index, const T* own, const T* mirrored, Index width) {
      T excess = 0;
#pragma omp simd reduction(+ : excess)
      for (Index j = 0; j < width; ++j) {
        const T gap = std::abs(own[j] - mirrored[j]);
        excess += gap * (gap > 2 * std::numeric_limits<T>::epsilon() * std::abs(own[j]) ? 1 : 0);
      }
      if (excess > 0 && symmetric) symmetric = false;
      if (!std::isfinite(excess)) finite = false;
    });
    if (!finite) diagonal[0] = kInfinity;
    return symmetric || !finite;
  }

  void symmetrise() {
    copy_.reserve((order_ * order_ * sizeof(T) + sizeof(double) - 1) / sizeof(double));
    T* const copy = reinterpret_cast<T*>(copy_.data());
    for_tiles(true, [&](Index i, Index left, const T* own, const T* mirrored, Index width) {
      T* const to = copy + i * order_ + left;
      for (Index j = 0; j < width; ++j) to[j] = own[j] / 2 + mirrored[j] / 2;
    });
    values_ = copy;
  }

  const T* values_;
  Index order_;
  Threads& threads_;
  linalg::Buffer copy_;  // the symmetric part, if the matrix is not that already
  Indices entries_;
  Indices chosen_;
  Values lag_;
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
